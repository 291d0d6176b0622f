package main

import (
	"errors"
	"io"
	"log"
	"math"
	"runtime"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/lrudisk"
)

func streamRows() []harness.Row {
	return []harness.Row{{
		Name: "Heap to stream 2 GiB-1 in and out", Unit: "MB", Rounds: 1,
		Goal: "under 32; one byte more is ErrTooLarge",
		Prepare: func(dir string) []harness.Contender {
			return []harness.Contender{{Name: "lrudisk", Measure: func() float64 { return streamLargest(dir) / 1e6 }}}
		},
	}}
}

// endless fills no buffer: any bytes will do.
type endless struct{}

func (endless) Read(p []byte) (int, error) { return len(p), nil }

// streamLargest returns all the bytes allocated, which bounds the heap's peak.
func streamLargest(dir string) float64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	c := harness.Must(lrudisk.Open(dir, lrudisk.Options{MaxBytes: noLimit}))
	write := func(size int64) error {
		e := harness.Must(c.Edit("largest"))
		harness.Must(io.CopyN(harness.Must(e.Writer(0)), endless{}, size))
		return e.Commit()
	}
	if err := write(math.MaxInt32 + 1); !errors.Is(err, lrudisk.ErrTooLarge) {
		log.Panicf("one byte over the limit gave %v", err)
	}
	harness.Check(write(math.MaxInt32))
	s := harness.Must(c.Get("largest"))
	if n := harness.Must(io.Copy(io.Discard, s.Reader(0))); n != math.MaxInt32 {
		log.Panicf("read %d bytes", n)
	}
	harness.Check(errors.Join(s.Close(), c.Close()))
	runtime.ReadMemStats(&after)
	return float64(after.TotalAlloc - before.TotalAlloc)
}
