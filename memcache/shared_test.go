package memcache_test

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
)

// A resource stands for an open file. Its plain field lets the race detector
// check that Finalize is ordered after every use.
type resource struct {
	closed    bool
	finalized atomic.Int32
}

// A sharing is many goroutines passing pointers from key to key, on the real
// clock, so that entries also expire in the middle of calls.
type sharing struct {
	t *testing.T
	c *memcache.Cache[int, *resource]

	mu   sync.Mutex
	made []*resource
}

func TestPointersSharedBetweenKeysAreFinalizedOnce(t *testing.T) {
	for seed, ttl := range []time.Duration{0, 1, 5 * time.Microsecond, 200 * time.Microsecond} {
		s := &sharing{t: t}
		s.c = open(t, memcache.Options[int, *resource]{MaxCost: 8, TTL: ttl, IdleTTL: ttl * time.Duration(seed%2), Logger: slog.New(slog.DiscardHandler), Finalize: func(_ int, r *resource, _ memcache.Reason) {
			r.closed = true
			r.finalized.Add(1)
		}})
		var wg sync.WaitGroup
		for worker := range uint64(4) {
			wg.Go(func() {
				r := rand.New(rand.NewPCG(uint64(seed), worker))
				for range 800 {
					s.step(r)
				}
			})
		}
		wg.Wait()
		s.c.CheckInvariants(t)
		check.OK(t, s.c.Close())
		for i, r := range s.made {
			// The timer's goroutine may be in the middle of its last batch.
			if r.finalized.Load() == 0 {
				collectUntil(func() bool { return r.finalized.Load() > 0 })
			}
			if n := r.finalized.Load(); n != 1 {
				t.Fatalf("TTL %v: value %d was finalized %d times", ttl, i, n)
			}
		}
	}
}

func (s *sharing) use(r *resource) {
	if r.closed {
		s.t.Error("a retained value has been finalized")
	}
}

func (s *sharing) step(r *rand.Rand) {
	const keys = 8
	cost := r.Int64N(10)
	ref := check.Must(s.c.GetOrLoad(context.Background(), r.IntN(keys), func(context.Context) (*resource, int64, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.made = append(s.made, new(resource))
		return s.made[len(s.made)-1], cost, nil
	}))
	var err error
	switch key := r.IntN(keys); r.IntN(11) {
	case 0, 1, 2:
		err = s.c.Set(key, ref.Value(), cost/2)
	case 3:
		err = check.Must(s.c.SetAndRetain(key, ref.Value(), cost)).Release()
	case 4:
		_ = s.c.Remove(key)
	case 5:
		_ = s.c.SetTTL(key, time.Duration(cost)*time.Microsecond)
	case 6:
		err = s.c.SetLimits(4+cost, key)
	case 8:
		s.c.Split(1 + key%3)
	case 9:
		_, _, err = s.c.Compute(key, func(old *resource, found bool) (*resource, memcache.Op) {
			if found {
				s.use(old)
			}
			return ref.Value(), memcache.Op(cost % 3)
		})
	case 10:
		err = s.c.SetEntry(memcache.Entry[int, *resource]{Key: key, Value: ref.Value(), Expires: time.Now().Add(time.Duration(cost-2) * time.Microsecond)})
	case 7:
		for _, value := range s.c.All() {
			s.use(value)
		}
	}
	s.use(ref.Value())
	if releaseErr := ref.Release(); err != nil || releaseErr != nil {
		s.t.Errorf("the call returned %v and Release %v", err, releaseErr)
	}
}
