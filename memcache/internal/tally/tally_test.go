package tally_test

import (
	"sync"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache/internal/tally"
)

func TestEveryOutcomeIsCounted(t *testing.T) {
	for _, processors := range []int{1, 3, 64} {
		counts := tally.New(processors)
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				for range 10_000 {
					counts.Add(tally.Hit)
				}
				counts.Add(tally.Miss)
			})
		}
		wg.Wait()
		check.Equal(t, "hits", counts.Sum(tally.Hit), 80_000)
		check.Equal(t, "misses", counts.Sum(tally.Miss), 8)
	}
}
