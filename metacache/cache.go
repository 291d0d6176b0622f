package metacache

import (
	"cmp"
	"iter"
	"runtime"

	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/internal/stripe"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// A Cache maps keys to values on disk, for as long as its token stays the same.
// It is safe for concurrent use by any number of goroutines and processes.
// Keys and values are copied in and out.
type Cache[K, V any] struct {
	keys         *codec.Key[K]
	values       *codec.Value[V]
	flights      flight.Group[string, loaded[V]]
	hits, misses stripe.Counter
	rawCache
}

// Encodings up to these sizes stay on the stack.
const (
	keyBuffer   = 64
	valueBuffer = 128
)

// New declares a cache, typically as a package-level variable. It touches
// nothing until first use.
//
// It panics if the name does not match [A-Za-z0-9_-]+, validity is nil, an option
// is invalid, or K or V cannot be stored. Use [Open] to get an error instead.
//
// The name is a folder's, so two that differ only in case are one cache on most
// macOS and Windows disks.
func New[K, V any](name string, validity Validity, opts Options) *Cache[K, V] {
	c, err := declare[K, V](name, validity, opts)
	if err != nil {
		panic(errs.Wrap("metacache", "new", name, err))
	}
	return c
}

// Open is like [New], but returns an error where New panics, and computes the
// token and opens the files at once. If that fails the cache still works, in
// memory, and [Cache.Err] has the cause.
func Open[K, V any](name string, validity Validity, opts Options) (*Cache[K, V], error) {
	c, err := declare[K, V](name, validity, opts)
	if err != nil {
		return nil, errs.Wrap("metacache", "open", name, err)
	}
	c.current()
	return c, nil
}

// declare must be called directly by New or Open.
func declare[K, V any](name string, validity Validity, opts Options) (*Cache[K, V], error) {
	keys, keyErr := codec.NewKey[K]()
	values, valueErr := codec.NewValue[V]()
	if err := cmp.Or(validate(name, validity, opts), keyErr, valueErr); err != nil {
		return nil, err
	}
	opts.MaxAge, opts.MaxBytes = cmp.Or(opts.MaxAge, defaultMaxAge), cmp.Or(opts.MaxBytes, defaultMaxBytes)
	dir := opts.DirFunc
	if opts.Dir != "" {
		dir = func() (string, error) { return opts.Dir, nil }
	} else if dir == nil {
		_, declaredIn, _, _ := runtime.Caller(2)
		dir = func() (string, error) { return defaultDir(declaredIn) }
	}
	c := &Cache[K, V]{keys: keys, values: values}
	c.opts, c.fs = opts, vfs.OS
	c.locator = locator{name: name, validity: validity, dir: dir}
	c.faults.name, c.faults.log = name, warn.New(opts.Logger)
	c.flights.Log, c.flights.Unsharded = c.faults.log, true // each write asks whether it is idle
	c.loads = &c.flights
	c.schema = table.Schema{
		Fingerprint: codec.Combine(keys.Fingerprint(), values.Fingerprint()),
		KeyWidth:    keys.Width(),
		ValueWidth:  values.Width(),
	}
	return c, nil
}

// Get returns the value of key, and whether there is one. It sees every write
// that has returned, in any process. Once the cache's files are open it takes no lock and
// makes no system call, unless another process has written since the last call. It
// therefore takes [Cache.Revalidate] to be sure of noticing a deleted folder.
func (c *Cache[K, V]) Get(key K) (V, bool) {
	var keyScratch [keyBuffer]byte
	var valueScratch [valueBuffer]byte
	var value V
	var ok bool
	encodedKey, err := c.keys.View(keyScratch[:0], &key)
	if err == nil { // a key that cannot be encoded has never been stored
		value, ok = c.decode(c.read(encodedKey, valueScratch[:0]))
	}
	if !ok {
		value, ok = c.readLegacy(&key)
	}
	if ok {
		c.hits.Local().Add(1)
	} else {
		c.misses.Local().Add(1)
	}
	return value, ok
}

func (c *Cache[K, V]) decode(encoded []byte, found bool) (value V, ok bool) {
	if !found {
		return value, false
	}
	value, err := c.values.Decode(encoded)
	if err != nil {
		_ = c.faults.record(damaged, "decode a value of", err)
	}
	return value, err == nil
}

// Set gives key a value, and returns the previous one, if any. Once it has
// returned, the entry is there for the next process however this one ends, unless the
// disk could not be written. It is then kept in memory, and later writes try again.
//
// A value that cannot be encoded deletes the key instead, and a key that cannot
// be encoded is ignored; [Cache.Err] reports both.
//
// Now and then a Set also compacts the latest entries into sorted files, which can
// take as long as rewriting the cache. Other calls go on meanwhile.
func (c *Cache[K, V]) Set(key K, value V) (old V, replaced bool) {
	var scratch [valueBuffer]byte
	encoded, err := c.values.Append(scratch[:0], value)
	if err != nil {
		_ = c.faults.record(unencodable, "set a value in", err)
	}
	return c.change(&key, encoded, err != nil)
}

// Delete removes key, as lastingly as Set stores it, and returns its value, if any.
func (c *Cache[K, V]) Delete(key K) (old V, deleted bool) { return c.change(&key, nil, true) }

func (c *Cache[K, V]) change(key *K, value []byte, remove bool) (old V, had bool) {
	var keyScratch [keyBuffer]byte
	var oldScratch [valueBuffer]byte
	old, had = c.deleteLegacy(key)
	encoded, err := c.keys.View(keyScratch[:0], key)
	if err != nil {
		_ = c.faults.record(unencodable, "write a key of", err)
		return old, had
	}
	newer, ok := c.decode(c.write(encoded, value, remove, oldScratch[:0]))
	if ok {
		return newer, true
	}
	return old, had
}

// All returns the entries in key order, as they are when the loop begins. The
// loop may call any method of the cache.
func (c *Cache[K, V]) All() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		for encodedKey, encodedValue := range c.inKeyOrder(c.entries) {
			key, err := c.keys.Decode(encodedKey)
			if err != nil {
				_ = c.faults.record(damaged, "decode a key of", err)
			} else if value, ok := c.decode(encodedValue, true); ok && !yield(key, value) {
				return
			}
		}
	}
}

// Len returns the number of entries. It reads them all, so it takes time in
// proportion to the cache's size.
func (c *Cache[K, V]) Len() int {
	n := 0
	for range c.entries {
		n++
	}
	return n
}

// Clear removes all entries of the current token, for every process. Loads in
// progress are not kept.
//
// If the cache is read-only, or Clear returns an error, the entries are gone for
// this Cache alone, which then sees only its own writes. After an error, later writes,
// Flush, Revalidate and Close try the disk again.
func (c *Cache[K, V]) Clear() error {
	now := c.lockStore()
	err := now.Clear()
	c.loads.DetachAll()
	c.writing.Unlock()
	c.maintain(now)
	if now.err != nil && !c.opts.ReadOnly {
		return errs.Wrap("metacache", "clear", c.faults.name, now.err)
	}
	return c.faults.record(kindOf(err), "clear", err)
}
