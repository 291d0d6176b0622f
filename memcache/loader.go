package memcache

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
)

// LoaderOptions are the settings of a [Loader]. One of the two functions is enough.
//
// Either may be called from several goroutines at once, for different keys. Their
// contexts, errors and panics are as for [Cache.GetOrLoad].
type LoaderOptions[K comparable, V any] struct {
	// Load returns key's value, or an error that matches [ErrNotFound] if the
	// source has none.
	Load func(ctx context.Context, key K) (V, error)
	// LoadMany returns the values of several keys. A key that it leaves out is not
	// found, and a value that was not asked for is not kept. An error fails every key,
	// and the map is then ignored, its values not even finalized. For several keys, even
	// an error that matches ErrNotFound is a failure, since it does not say which is absent.
	LoadMany func(ctx context.Context, keys []K) (map[K]V, error)
	// RefreshAfter is the age from which a value is still served at once, but is
	// also loaded again in the background. If that fails, the old value stays until
	// it expires, and the next try comes after as long again. If the source no
	// longer has the key, it is removed. A value that was in the cache before
	// the Loader was made gets its age from that moment. Zero means never.
	RefreshAfter time.Duration
	// NotFoundTTL is how long a load's ErrNotFound is returned again without a
	// load, unless the key is set or removed. Such keys take no room from values.
	// As many are remembered as the cache's MaxEntries, but at least 1,024 and at
	// most 65,536. Zero means not at all.
	NotFoundTTL time.Duration
	// Timeout ends the context of each call of Load or LoadMany. Zero means never.
	Timeout time.Duration
}

func (o *LoaderOptions[K, V]) check() error {
	if o.Load == nil && o.LoadMany == nil {
		return errs.Because(ErrInvalid, "LoaderOptions.Load and LoaderOptions.LoadMany are both nil")
	}
	return cmp.Or(
		checkNotNegative("LoaderOptions.RefreshAfter", o.RefreshAfter),
		checkNotNegative("LoaderOptions.NotFoundTTL", o.NotFoundTTL),
		checkNotNegative("LoaderOptions.Timeout", o.Timeout),
	)
}

// A Loader reads through a [Cache]: it loads what the cache lacks, once for all
// concurrent callers, and sets it at the cost that [Options.Cost] gives. The cache
// may still be used directly, and no load undoes a set or a removal that came after
// it began. A Loader is safe for concurrent use, and ends with its cache.
type Loader[K comparable, V any] struct {
	cache        *Cache[K, V]
	source       source[K, V]
	refreshAfter int64
	notFoundTTL  time.Duration
	made         int64 // by expiry's clock
}

// NewLoader returns a Loader for c. It fails if c is nil or closed, if both
// functions are nil, or if a setting is negative.
func NewLoader[K comparable, V any](c *Cache[K, V], opts LoaderOptions[K, V]) (*Loader[K, V], error) {
	if c == nil {
		return nil, opError("NewLoader", errs.Because(ErrInvalid, "the cache is nil"))
	}
	if err := opts.check(); err != nil {
		return nil, opError("NewLoader", err)
	}
	s := c.shards.lock(0)
	closed, limit := s.set.closed, c.shards.budget.Limit()
	s.unlock()
	if closed {
		return nil, opError("NewLoader", ErrClosed)
	}
	c.expectLoads()
	if opts.NotFoundTTL > 0 {
		if err := c.absences.enable(limit.Entries); err != nil {
			return nil, err
		}
	}
	if opts.RefreshAfter > 0 {
		c.lives.startAging()
	}
	return &Loader[K, V]{
		cache:        c,
		source:       source[K, V]{one: opts.Load, many: opts.LoadMany, timeout: opts.Timeout},
		refreshAfter: int64(opts.RefreshAfter),
		notFoundTTL:  opts.NotFoundTTL,
		made:         expiry.Now(),
	}, nil
}

// Get returns key's value, and loads it if the cache has none. The error is that of
// the load or of ctx, or [ErrClosed]. Like [Cache.Get], it does not retain the
// value: where Finalize frees or reuses values, use [Loader.GetAndRetain].
func (l *Loader[K, V]) Get(ctx context.Context, key K) (V, error) {
	var e *entry.Entry[K, V]
	value, found := l.cache.get(key, &e)
	if found {
		if l.refreshAfter > 0 {
			l.refreshIfOld(ctx, e)
		}
		return value, nil
	}
	e, err := l.load(ctx, "Get", key)
	if err != nil {
		return value, err
	}
	value = e.Value()
	l.cache.refs.release(e)
	return value, nil
}

// GetAndRetain is [Loader.Get] that returns a reference, for the caller to release.
func (l *Loader[K, V]) GetAndRetain(ctx context.Context, key K) (Ref[V], error) {
	if ref, e := l.cache.lookup(key); e != nil {
		if l.refreshAfter > 0 {
			l.refreshIfOld(ctx, e)
		}
		return ref, nil
	}
	e, err := l.load(ctx, "GetAndRetain", key)
	if err != nil {
		return Ref[V]{}, err
	}
	return l.cache.refs.ticketFor(e), nil
}

// load follows a miss, and returns key's entry with a counted reference.
func (l *Loader[K, V]) load(ctx context.Context, op string, key K) (*entry.Entry[K, V], error) {
	c := l.cache
	if err := c.checkUse(key); err != nil {
		return nil, withKey(op, key, err)
	}
	if err := l.knownAbsent(key); err != nil {
		return nil, err
	}
	if l.source.one == nil {
		return l.loadAsBatch(ctx, key)
	}
	hash := c.hasher.Sum(key)
	c.shards.of(hash).prefetchAdmission(hash)
	return c.shareLoad(ctx, key, func(ctx context.Context, load *flight.Load) (*entry.Entry[K, V], error) {
		if e, err := l.lookAgain(key, hash); e != nil || err != nil {
			return e, err
		}
		value, err := l.source.loadOne(ctx, key, false)
		return l.conclude(key, hash, value, err, load, nil)
	})
}

// knownAbsent returns the error that is remembered for key, or nil.
func (l *Loader[K, V]) knownAbsent(key K) error {
	if l.notFoundTTL == 0 {
		return nil
	}
	return l.cache.absences.recall(key)
}

// lookAgain returns the outcome of a load that ended since the caller's miss, if any.
func (l *Loader[K, V]) lookAgain(key K, hash uint32) (*entry.Entry[K, V], error) {
	if e := l.cache.shards.lookAgain(key, hash); e != nil {
		return e, nil
	}
	return nil, l.knownAbsent(key)
}

// conclude puts what the source said of key into the cache. Its later is as for
// storeLoaded.
func (l *Loader[K, V]) conclude(key K, hash uint32, value V, err error, load *flight.Load,
	later *chores[K, V],
) (*entry.Entry[K, V], error) {
	c := l.cache
	if err == nil {
		e := c.storeLoaded(key, hash, value, c.costOf, load, later)
		if cost := e.CostHint(); cost < 0 {
			c.log.Once("memcache: Options.Cost is negative for a loaded value, which is not kept", nil, slog.Int64("cost", cost))
		}
		return e, nil
	}
	if !errors.Is(err, ErrNotFound) {
		return nil, err
	}
	s := c.shards.lockForLoad(key, hash, load)
	if !load.Detached() && !s.set.closed {
		if old := s.find(key, hash); old != nil {
			s.remove(old, Removed)
		}
		if l.notFoundTTL > 0 {
			c.absences.remember(key, err, l.notFoundTTL)
		}
		c.loads.Detach(key)
	}
	s.unlockInto(later)
	return nil, err
}

// Stats returns the Loader's statistics. Its hits and misses are in the cache's.
func (l *Loader[K, V]) Stats() LoaderStats { return l.source.stats() }
