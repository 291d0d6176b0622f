package memcache

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/larder/larder/internal/errs"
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
	//
	// All deadlines follow the monotonic clock, so setting the wall clock does not
	// move them. On most systems, Linux and macOS among them, that clock stands
	// still while the machine sleeps, and so entries do not age then.
	TTL time.Duration
	// TTLFunc, in place of TTL, gives each value its own life when it is set or
	// loaded. With zero or less, the value is not kept and the key's old value goes;
	// for no deadline, return [math.MaxInt64]. It holds up no other key.
	TTLFunc func(key K, value V) time.Duration
	// IdleTTL makes an entry also expire when it has not been read or set for this
	// long. Holding a [Ref] is not reading. Zero means no such limit.
	IdleTTL time.Duration
	// Cost gives the cost of a value that comes without one: from a [Loader], from
	// [Cache.Compute], or in an [Entry] whose Cost is zero. It holds up no other key.
	// Nil means 1, except for the Entry. A Loader serves a value whose cost is negative,
	// but does not keep it.
	Cost func(key K, value V) int64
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
	if o.TTL > 0 && o.TTLFunc != nil {
		return errs.Because(ErrInvalid, "Options.TTL and Options.TTLFunc are both set")
	}
	return cmp.Or(
		checkNotNegative("Options.MaxCost", o.MaxCost),
		checkNotNegative("Options.MaxEntries", o.MaxEntries),
		checkNotNegative("Options.TTL", o.TTL),
		checkNotNegative("Options.IdleTTL", o.IdleTTL),
	)
}
