package lrudisk

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/flight"
)

// A Typed is a view of a [Cache] that stores Go values under Go keys. Its
// entries share the cache's limits and order of use with all others. It is safe
// for concurrent use.
type Typed[K, V any] struct {
	cache  *Cache
	name   string
	prefix [sha256.Size]byte // of the name and the types; part of every key
	keys   *codec.Key[K]
	values *codec.Value[V]
}

// NewTyped returns the view of c with this name. Views see each other's entries
// only if their names are equal and their types have the same structure, so
// changing a type makes its old entries miss, and in time be evicted.
//
// K and V may be whatever package sortedmap can store. For any other type
// NewTyped fails with [ErrType] and names the field at fault; sortedmap.Encoded
// brings an encoding for it.
func NewTyped[K, V any](c *Cache, name string) (*Typed[K, V], error) {
	keys, keyErr := codec.NewKey[K]()
	values, valueErr := codec.NewValue[V]()
	if err := errors.Join(keyErr, valueErr); err != nil {
		return nil, wrap("new view", name, err)
	}
	if c == nil {
		return nil, wrap("new view", name, errs.Because(ErrInvalid, "the cache is nil"))
	}
	types := codec.Combine(keys.Fingerprint(), values.Fingerprint())
	prefix := sha256.Sum256(fmt.Appendf(nil, "lrudisk.Typed 1\x00%s%s", types[:], name))
	return &Typed[K, V]{c, name, prefix, keys, values}, nil
}

// Get returns a copy of key's value. It fails with [ErrNotFound] on a miss and
// [ErrCorrupt] if the value is damaged.
func (t *Typed[K, V]) Get(key K) (value V, err error) {
	err = t.onEntry("get", key, func(entry string) (err error) {
		value, err = t.readKey(key, entry, t.read)
		return err
	})
	return value, err
}

// Set stores a copy of value. If it fails, key keeps the value that it had.
func (t *Typed[K, V]) Set(key K, value V) error {
	return t.onEntry("set", key, func(entry string) error {
		data, err := t.encode(value)
		if err != nil {
			return err
		}
		if err := t.store(entry, data, nil); err != nil {
			return err
		}
		return t.removeLegacy(key)
	})
}

// Remove deletes key's value. An absent key is no error.
func (t *Typed[K, V]) Remove(key K) error {
	return t.onEntry("remove", key, func(entry string) error {
		return cmp.Or(t.removeLegacy(key), t.cache.remove(entry))
	})
}

// GetOrLoad returns key's value. If there is none that can be read, it calls
// load, once for all concurrent callers, and stores the result. Each caller gets
// a copy of its own, even if the disk could not take it. A result that cannot be
// encoded is not kept, and the callers get the very value that load returned.
//
// An error from load is returned as it is and not stored; a panic in load is raised in
// every caller. If key is set or removed while load runs, the callers get its result but
// the cache does not keep it.
//
// A caller whose ctx ends returns at once. Load's context ends when no caller is left, or
// when callers keep giving up on it. If it then fails, the next load of the key may run
// twice as long, even with nobody waiting. So a slow load finishes in the end, and one
// that hangs is replaced.
func (t *Typed[K, V]) GetOrLoad(ctx context.Context, key K, load func(context.Context) (V, error)) (V, error) {
	var zero V
	c := t.cache
	entry, err := t.entry(key)
	if err != nil {
		return zero, wrap("load", t.name, err)
	}
	if load == nil && !c.gate.isClosed() {
		return zero, wrap("load", t.name, errs.Because(ErrInvalid, "load is nil"))
	}
	if value, err := t.readKey(key, entry, t.cached); !errors.Is(err, ErrNotFound) {
		return value, wrap("load", t.name, err)
	}
	result, err := c.loads.typed.Do(ctx, entry, func(ctx context.Context, run *flight.Load) (loaded, error) {
		return t.loadAndStore(ctx, entry, load, run)
	})
	if err != nil {
		return zero, err
	}
	if result.encoded {
		value, err := t.values.Decode(result.data)
		if err == nil {
			return value, nil
		}
		warnUnkept(c, "load", t.name, err)
	}
	if value, ok := result.value.(*V); ok {
		return *value, nil
	}
	return load(ctx) // the load was that of a view whose type is V's twin
}

// A loaded is the result of a load. Views whose types have the same structure share
// their loads, so it cannot have a type parameter.
type loaded struct {
	data    []byte
	encoded bool
	value   any // a *V, for when there is no copy to be had
}

func (t *Typed[K, V]) loadAndStore(ctx context.Context, entry string, load func(context.Context) (V, error), run *flight.Load) (loaded, error) {
	// Another load may have stored the value and ended since the caller's miss.
	if data, value, err := t.cached(entry, forRecheck); !errors.Is(err, ErrNotFound) {
		return loaded{data, true, &value}, wrap("load", t.name, err)
	}
	value, err := load(ctx)
	if err != nil {
		return loaded{}, err
	}
	data, err := t.encode(value)
	result := loaded{data, err == nil, &value}
	if err == nil && !run.Detached() {
		err = t.store(entry, data, run.Detached)
	}
	warnUnkept(t.cache, "load", t.name, err)
	return result, nil
}

// read returns an entry's value, both as it is stored and decoded.
func (t *Typed[K, V]) read(entry string, why purpose) (data []byte, value V, err error) {
	s, err := newSnapshot(t.cache, entry, why)
	if err != nil {
		return nil, value, err
	}
	defer func() { _ = s.Close() }()
	data, err = s.readAll(0)
	if err != nil {
		return nil, value, err
	}
	value, err = t.values.Decode(data)
	if err != nil {
		s.dropEntry(err)
		return nil, value, err
	}
	return data, value, nil
}

// cached takes every failure but ErrClosed for a miss, which a load will make good.
func (t *Typed[K, V]) cached(entry string, why purpose) (data []byte, value V, err error) {
	data, value, err = t.read(entry, why)
	if err == nil || errors.Is(err, ErrNotFound) || errors.Is(err, ErrClosed) {
		return data, value, err
	}
	if !errors.Is(err, ErrCorrupt) { // drop has logged that
		t.cache.dir.Warn("cannot read a value, so loading it again", wrap("load", t.name, err))
	}
	return nil, value, ErrNotFound
}

// entry returns the cache's key for key.
func (t *Typed[K, V]) entry(key K) (string, error) {
	var scratch [128]byte
	name, err := t.keys.Append(append(scratch[:0], t.prefix[:]...), key)
	if err != nil {
		return "", unencodable(err)
	}
	return hashKey(name), nil
}

func (t *Typed[K, V]) onEntry(op string, key K, call func(entry string) error) error {
	entry, err := t.entry(key)
	if err == nil {
		err = call(entry)
	}
	if err != nil {
		return wrap(op, t.name+"/"+entry, err)
	}
	return nil
}

// store puts data in the entry's first value and leaves any others empty.
func (t *Typed[K, V]) store(entry string, data []byte, detached func() bool) error {
	values := make([][]byte, t.cache.opts.ValueCount)
	values[0] = data
	return t.cache.set(entry, values, detached)
}

func (t *Typed[K, V]) encode(value V) ([]byte, error) {
	data, err := t.values.Append(nil, value)
	return data, unencodable(err)
}

func unencodable(err error) error {
	if err == nil || errors.Is(err, ErrTooLarge) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrInvalid, err)
}
