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

func timed(key int, now int64, ttl time.Duration) *entry.Entry[int, int] {
	return entry.NewTimed(key, 0, 0, 0, entry.Life{Now: now, Until: now + int64(ttl)})
}

func TestOwnerIsWokenAtEachDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var s expiry.Schedule[int, int]
		want, got := map[int]time.Duration{}, map[int]time.Duration{}
		start, now := time.Now(), expiry.Now()
		s.Init(func() {
			mu.Lock()
			defer mu.Unlock()
			for e, more := s.Step(expiry.Now()); more; e, more = s.Step(expiry.Now()) {
				if e != nil {
					got[e.Key] = time.Since(start)
				}
			}
			s.Rearm()
		})
		r := rand.New(rand.NewPCG(1, 1))
		mu.Lock()
		for key := range 1000 {
			want[key] = time.Duration(1+r.IntN(5000)) * time.Second
			e := timed(key, now, want[key])
			s.Add(e, now)
			switch key % 10 {
			case 0:
				s.Remove(e)
				delete(want, key)
			case 1, 2:
				want[key] += time.Minute
				e.Deadline().Renew(entry.Life{Now: now, Until: now + int64(want[key])})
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

func TestExpiryIsExactAtEveryScale(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := rand.New(rand.NewPCG(2, 2))
		var s expiry.Schedule[int, int]
		s.Init(func() {})
		defer s.Clear()
		living := map[*entry.Entry[int, int]]int64{}
		now := expiry.Now()
		for key := range 5000 {
			e := timed(key, now, time.Duration(1+r.Int64N(1<<r.IntN(50))))
			living[e] = e.Deadline().Earliest()
			s.Add(e, now)
			now += r.Int64N(1 << r.IntN(40))
			for e, more := s.Step(now); more; e, more = s.Step(now) {
				if e != nil && living[e] > now {
					t.Fatalf("key %d expired early", e.Key)
				}
				delete(living, e)
			}
			for e, at := range living {
				if at <= now || !s.Has(e) {
					t.Fatalf("key %d is overdue or lost", e.Key)
				}
			}
		}
	})
}

func TestTimesConvertBothWays(t *testing.T) {
	convert := func(t *testing.T) {
		in := time.Now().Add(time.Hour)
		if out := expiry.Time(expiry.At(in)); out.Sub(in).Abs() > time.Second {
			t.Errorf("%v came back as %v", in, out)
		}
		check.Equal(t, "no deadline", expiry.Time(expiry.At(time.Time{})).IsZero(), true)
		check.Equal(t, "the year 9999", expiry.At(time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)), entry.Never)
		check.Equal(t, "the year 2 has passed", expiry.At(time.Date(2, 1, 1, 0, 0, 0, 0, time.UTC)) < expiry.Now(), true)
	}
	convert(t)
	synctest.Test(t, convert)
}
