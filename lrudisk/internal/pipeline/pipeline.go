// Package pipeline parses on one goroutine while another applies what has been
// parsed. In opening a large cache the two take about equally long.
//
//	err := pipeline.Run(func(swap func(*batch) *batch) (*batch, error) {
//		b := swap(nil)
//		... // fill b, and whenever it is full: b = swap(b)
//		return b, nil
//	}, apply)
package pipeline

const (
	// BatchSize is a good number of items for a batch.
	BatchSize = 4096
	// Lookahead is how many items ahead to prefetch, to hide a cache miss.
	Lookahead = 32

	batches = 4
)

// Run runs parse on another goroutine, and calls apply for each batch that it fills.
// Parse gets its first batch from swap(nil), and each later one in exchange for a
// full one, and returns the last. Batches are used again, so one of the two must
// empty them.
func Run[B any](parse func(swap func(*B) *B) (*B, error), apply func(*B)) (err error) {
	full, empty := make(chan *B, batches), make(chan *B, batches)
	for range batches {
		empty <- new(B)
	}
	go func() {
		defer close(full)
		var last *B
		last, err = parse(func(b *B) *B {
			if b != nil {
				full <- b
			}
			return <-empty
		})
		full <- last
	}()
	for b := range full {
		apply(b)
		empty <- b
	}
	return err
}
