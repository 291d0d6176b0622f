package policy

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/larder/larder/memcache/internal/entry"
)

func TestQueueBehavesLikeASlice(t *testing.T) {
	// Each start is just short of where positions wrap.
	for _, start := range []uint32{0, entry.MaxDetail + 1 - 4*chunkSize, math.MaxUint32 + 1 - 4*chunkSize} {
		r := rand.New(rand.NewPCG(uint64(start), 0))
		q := queue{zone: entry.Hot, head: start, tail: start}
		var want []*entry.Header
		for i := range 20_000 {
			e, growing := new(entry.Header), i/2500%2 == 0
			switch n := r.IntN(10); {
			case len(want) == 0, n < 2, growing && n < 7:
				q.push(e)
				want = append(want, e)
			case n == 7:
				if q.pop() != want[0] {
					t.Fatalf("step %d popped the wrong entry", i)
				}
				want = want[1:]
			case n == 8:
				j := r.IntN(len(want))
				q.replace(want[j], e)
				want[j] = e
			default:
				j := r.IntN(len(want))
				q.remove(want[j])
				want = slices.Delete(want, j, j+1)
			}
			if span := int(q.tail - q.head); q.len != len(want) || span > 3*q.len+2*chunkSize {
				t.Fatalf("step %d: %d entries in %d positions, want %d", i, q.len, span, len(want))
			}
		}
	}
}
