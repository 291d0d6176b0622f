package memcache

import (
	"cmp"
	"log/slog"
	"time"
)

// Options are the settings of a [Cache]. With none set, the cache grows until
// memory runs short.
type Options[K comparable, V any] struct {
	// MaxCost limits the sum of the entries' costs. Zero means no such limit.
	MaxCost int64
	// MaxEntries limits the number of entries. Zero means no such limit, other
	// than the 500 million at which every cache evicts.
	MaxEntries int
	// FollowMemory makes the cache evict when the process is short of memory.
	// It is always on while MaxCost and MaxEntries are both zero.
	FollowMemory bool
	// TTL is how long an entry lives after it was last set. Zero means forever.
	TTL time.Duration
	// Finalize, if set, is called once for each value that the cache was given,
	// when the value has left the cache and is no longer retained. It runs with
	// no lock held, so it may use the cache, and on any goroutine, so calls may
	// overlap. A panic in it is logged and goes no further.
	Finalize func(key K, value V, why Reason)
	// Logger gets a warning for each kind of fault that the cache survives.
	// Nil means [slog.Default].
	Logger *slog.Logger
}

func (o *Options[K, V]) check() error {
	return cmp.Or(
		checkNotNegative("Options.MaxCost", o.MaxCost),
		checkNotNegative("Options.MaxEntries", o.MaxEntries),
		checkNotNegative("Options.TTL", o.TTL),
	)
}
