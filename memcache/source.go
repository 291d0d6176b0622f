package memcache

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/larder/larder/memcache/internal/expiry"
	"github.com/larder/larder/memcache/internal/proc"
)

// LoaderStats are a Loader's counters since [NewLoader]. They count the calls of
// Load and LoadMany that have ended, however many keys each was for.
type LoaderStats struct {
	// Loads counts all the calls.
	Loads int64
	// Failures counts those that panicked or returned an error other than ErrNotFound.
	Failures int64
	// Refreshes counts those that were made for Refresh or for RefreshAfter.
	Refreshes int64
	// LoadTime is the time spent in them all.
	LoadTime time.Duration
}

// A source calls a Loader's functions, within their time-out, and counts the calls.
type source[K comparable, V any] struct {
	one     func(context.Context, K) (V, error)
	many    func(context.Context, []K) (map[K]V, error)
	timeout time.Duration

	// The processor picks the counters, so that concurrent loads seldom share them.
	counters [16]loadCounters
}

type loadCounters struct {
	_                                       [cacheLine - 32]byte
	loads, failures, refreshes, nanoseconds atomic.Int64
}

// errPanicked stands for the result of a call until it has returned.
var errPanicked = errors.New("the load function panicked")

// loadOne returns key's value, which it leaves to the caller to finalize.
func (s *source[K, V]) loadOne(ctx context.Context, key K, refresh bool) (value V, err error) {
	err = s.call(ctx, refresh, func(ctx context.Context) error {
		value, err = s.one(ctx, key)
		return err
	})
	return value, err
}

func (s *source[K, V]) loadMany(ctx context.Context, keys []K, refresh bool) (values map[K]V, err error) {
	err = s.call(ctx, refresh, func(ctx context.Context) error {
		values, err = s.many(ctx, keys)
		if len(keys) > 1 && errors.Is(err, ErrNotFound) {
			// It must no longer match, or all the keys would count as absent.
			err = opError("LoadMany", errors.New(err.Error()+" (to report an absent key, leave it out of the map)"))
		}
		return err
	})
	return values, err
}

// call runs load within the time-out, and counts it even if it panics.
func (s *source[K, V]) call(ctx context.Context, refresh bool, load func(context.Context) error) (err error) {
	if s.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, s.timeout)
		defer cancel()
	}
	err = errPanicked
	defer s.count(refresh, expiry.Now(), &err)
	return load(ctx)
}

func (s *source[K, V]) count(refresh bool, began int64, err *error) {
	c := &s.counters[proc.ID()%len(s.counters)]
	c.nanoseconds.Add(expiry.Now() - began)
	c.loads.Add(1)
	if refresh {
		c.refreshes.Add(1)
	}
	if *err != nil && !errors.Is(*err, ErrNotFound) {
		c.failures.Add(1)
	}
}

func (s *source[K, V]) stats() (sum LoaderStats) {
	for i := range s.counters {
		c := &s.counters[i]
		sum.Failures += c.failures.Load()
		sum.Refreshes += c.refreshes.Load()
		sum.Loads += c.loads.Load() // last, so that it is never the smaller
		sum.LoadTime += time.Duration(c.nanoseconds.Load())
	}
	return sum
}
