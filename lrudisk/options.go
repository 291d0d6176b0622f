package lrudisk

import (
	"cmp"
	"log/slog"
	"math"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/lrudisk/internal/index"
)

const maxBlockSize = 1 << 30

// Options configure a [Cache]. Only MaxBytes is required.
type Options struct {
	// MaxBytes limits the sum of the values' lengths. The journal, edits in
	// progress and the file system's own overhead come on top.
	MaxBytes int64

	// ValueCount is the number of values in every entry, from 1 to 1024. Zero
	// means 1. Opening a cache with another count empties it.
	ValueCount int

	// AppVersion, from 0 to 2^31-1, stands for the meaning of your values.
	// Opening a cache with another version empties it.
	AppVersion int

	// MaxEntries limits the number of entries. Zero means no limit.
	MaxEntries int

	// BlockSize makes each value count as its length rounded up to a multiple
	// of this, so that MaxBytes tracks disk usage even for tiny values. It rounds
	// packed values too, which take no block of their own, so leave it zero with Pack.
	BlockSize int64

	// LongKeys raises the longest key from 64 characters to OkHttp's 120.
	// DiskLruCache 2.0.2 cannot evict such keys.
	LongKeys bool

	// Sync makes a commit or removal wait for the disk, so that it outlasts a
	// power loss. Without it they outlast the death of the process, and a
	// power loss may cost the latest entries.
	Sync bool

	// Pack keeps values of up to 32 KiB together in shared files, which makes them
	// many times faster and spares a disk block for each. The directory then takes
	// up to twice MaxBytes, or more if most values are under 100 bytes, as their keys
	// take room too. It is no longer Java's: Java would empty it. Turning Pack on or off
	// keeps every entry, and makes that one Open copy them.
	Pack bool

	// TTL makes an entry expire this long after its commit, unless
	// [Editor.SetExpires] has given it a time of its own. It applies to the entries
	// that earlier runs committed too. Zero means never.
	TTL time.Duration

	// ReadOnly writes nothing to the directory, which must exist but need not be
	// writable. Calls that would change the cache fail with [ErrReadOnly], and
	// nothing is evicted, so MaxBytes may be zero. Any number of read-only caches
	// can have a directory open, as long as no other has.
	ReadOnly bool

	// Logger gets one warning for each kind of fault that the cache survives.
	// Nil means [slog.Default].
	Logger *slog.Logger
}

// resolved checks o and fills in its defaults.
func (o Options) resolved() (Options, error) {
	if o.ReadOnly && o.MaxBytes == 0 {
		o.MaxBytes = math.MaxInt64
	}
	err := cmp.Or(
		checkRange("Options.MaxBytes", o.MaxBytes, 1, math.MaxInt64),
		checkRange("Options.ValueCount", int64(o.ValueCount), 0, index.MaxValueCount),
		checkRange("Options.AppVersion", int64(o.AppVersion), 0, math.MaxInt32),
		checkRange("Options.MaxEntries", int64(o.MaxEntries), 0, math.MaxInt64),
		checkRange("Options.BlockSize", o.BlockSize, 0, maxBlockSize),
		checkRange("Options.TTL", int64(o.TTL), 0, math.MaxInt64),
	)
	if err == nil && o.BlockSize > o.MaxBytes {
		err = errs.Because(ErrInvalid, "Options.BlockSize is over Options.MaxBytes, so no value would fit")
	}
	o.ValueCount = max(o.ValueCount, 1)
	o.BlockSize = max(o.BlockSize, 1)
	return o, err
}

func checkRange(name string, n, least, most int64) error {
	switch {
	case n < least:
		return errs.Because(ErrInvalid, "%s is %d, and must be at least %d", name, n, least)
	case n > most:
		return errs.Because(ErrInvalid, "%s is %d, and must be at most %d", name, n, most)
	}
	return nil
}

// cost returns what values count toward MaxBytes.
func (o *Options) cost(values []index.Value) int64 { return index.Cost(values, o.BlockSize) }

func (o *Options) checkIndex(i int) error {
	if uint(i) < uint(o.ValueCount) {
		return nil
	}
	return o.indexError(i)
}

func (o *Options) indexError(i int) error {
	return checkRange("the value index", int64(i), 0, int64(o.ValueCount-1))
}
