package shadow_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache/internal/shadow"
)

func TestShadowHoldsWhatLRUWould(t *testing.T) {
	const maxKeys, capacity = 20, 40
	r := rand.New(rand.NewPCG(1, 1))
	lru := shadow.New(maxKeys)
	lru.SetCapacity(capacity)
	var want []uint32 // the oldest first
	weight := func(hash uint32) float32 { return float32(hash >> 8 % 5) }
	total := func() (sum float32) {
		for _, hash := range want {
			sum += weight(hash)
		}
		return sum
	}
	for range 20_000 {
		hash := r.Uint32N(60) << 8 // all in one chain
		had := slices.Contains(want, hash)
		want = slices.DeleteFunc(want, func(h uint32) bool { return h == hash })
		switch r.IntN(5) {
		case 0:
			lru.Delete(hash)
		case 1, 2:
			check.Equal(t, "found", lru.Get(hash), had)
			if had {
				want = append(want, hash)
			}
		default:
			lru.Put(hash, weight(hash))
			want = append(want, hash)
			for len(want) > maxKeys || total() > capacity {
				want = want[1:]
			}
		}
	}
}
