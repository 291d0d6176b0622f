package expiry_test

import (
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
)

func TestEntriesComeDueAtTheirDeadlines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var s expiry.Schedule[int, int]
		want, got := map[int]time.Duration{}, map[int]time.Duration{}
		start := time.Now()
		s.Init(expiry.NewClock(), func() {
			mu.Lock()
			defer mu.Unlock()
			for e := s.Due(); e != nil; e = s.Due() {
				s.Cancel(e)
				got[e.Key] = time.Since(start)
			}
			s.Rearm()
		})
		r := rand.New(rand.NewPCG(1, 1))
		mu.Lock()
		for key := range 1000 {
			e := entry.New(key, 0, 0, 0)
			for range 1 + key%3 {
				want[key] = time.Duration(1+r.IntN(5000)) * time.Second
				s.Set(e, want[key])
			}
			if key%10 == 0 {
				s.Set(e, 0)
				delete(want, key)
			}
		}
		mu.Unlock()
		time.Sleep(2 * time.Hour)
		mu.Lock()
		defer mu.Unlock()
		check.Equal(t, "when keys came due", got, want)
		check.Equal(t, "left in the schedule", s.Len(), 0)
	})
}
