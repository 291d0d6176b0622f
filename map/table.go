package sortedmap

import (
	"bytes"
	"errors"
	"iter"
	"reflect"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/table"
)

// A Table is a serialized [Map] that is searched where it lies. It comes from
// [Attach], cannot be changed, and is safe for concurrent use. The keys and values
// that it returns are copies, which outlive its data.
type Table[K, V any] struct {
	codecs codecs[K, V]
	raw    *table.Table
	legacy *legacyTable[K, V] // nil unless the keys of raw are in release 1's encoding
}

// An Entry is a key with its value.
type Entry[K, V any] struct {
	Key   K
	Value V
}

// Attach returns the Table in data, which is all that [Map.WriteTo] wrote. It
// looks only at the first and last few bytes, however many entries there are.
//
// The Table borrows data, which must neither change nor be unmapped while the
// Table is in use.
//
// The error is [ErrType] if data was written with other types than K and V, and
// [ErrCorrupt] if it is cut short or is no serialized Map. Types are told apart by
// structure: renaming a type changes nothing, while renaming, adding or moving a
// field makes another type. A type that marshals itself is known by its name and
// its exported fields.
//
// If larder's first release wrote the data and K holds a netip type, a big number or
// a URL, the first iteration sorts a copy of the data in memory.
func Attach[K, V any](data []byte) (*Table[K, V], error) {
	c, err := newCodecs[K, V]()
	if err != nil {
		return nil, wrap("attach", err)
	}
	raw, err := table.Attach(data)
	if err != nil {
		return nil, wrap("attach", err)
	}
	if raw.Schema() == c.schema() {
		return &Table[K, V]{codecs: c, raw: raw}, nil
	}
	if old := (codecs[K, V]{c.keys.Legacy(), c.values}); old.keys != nil && raw.Schema() == old.schema() {
		return &Table[K, V]{old, raw, newLegacyTable(raw, old, c)}, nil
	}
	return nil, wrap("attach", errs.Because(ErrType, "the data does not map %v to %v", reflect.TypeFor[K](), reflect.TypeFor[V]()))
}

// Len returns the number of entries.
func (t *Table[K, V]) Len() int { return t.raw.Len() }

// Get returns the value of key, and whether there is one. The error is
// [ErrCorrupt] if a part of the data that decides the answer is damaged.
func (t *Table[K, V]) Get(key K) (V, bool, error) {
	var buf scratch
	var value V
	var data []byte
	var ok bool
	encoded, err := t.codecs.keys.View(buf[:], &key)
	if err != nil {
		if errors.Is(err, ErrTooLarge) {
			return value, false, nil // it could not have been written
		}
		return value, false, wrap("get", err)
	}
	data, ok, err = t.raw.Get(encoded, table.Hash(encoded))
	if !ok && err == nil {
		if inexact, differs := t.codecs.keys.InexactEncoding(key); differs {
			data, ok, err = t.raw.Get([]byte(inexact), table.Hash([]byte(inexact)))
		}
	}
	if ok {
		value, err = t.codecs.values.Decode(data)
	}
	if err != nil {
		return value, false, wrapKey("get", key, err)
	}
	return value, ok, nil
}

// Verify checks all of the data against its checksums, as other methods check
// only what they use. Its error is [ErrCorrupt].
func (t *Table[K, V]) Verify() error { return wrap("verify", t.raw.Verify()) }

// All returns the entries in ascending order of key. If it meets damage, it
// yields a zero Entry with an error that is [ErrCorrupt], and ends.
func (t *Table[K, V]) All() iter.Seq2[Entry[K, V], error] { return t.scan(nil, nil, nil) }

// From is [Table.All] for the entries with lo <= key.
func (t *Table[K, V]) From(lo K) iter.Seq2[Entry[K, V], error] {
	start, err := t.storedText(lo)
	return t.scan([]byte(start), nil, err)
}

// Range is [Table.All] for the entries with lo <= key < hi.
func (t *Table[K, V]) Range(lo, hi K) iter.Seq2[Entry[K, V], error] {
	start, loErr := t.storedText(lo)
	end, hiErr := t.storedText(hi)
	return t.scan([]byte(start), append([]byte{}, end...), errors.Join(loErr, hiErr))
}

// scan yields the entries from start to end, which is nil for no bound. If the
// bounds could not be encoded it yields only that error.
//
//go:noinline
func (t *Table[K, V]) scan(start, end []byte, boundsErr error) iter.Seq2[Entry[K, V], error] {
	return func(yield func(Entry[K, V], error) bool) {
		err := boundsErr
		if err == nil {
			err = t.each(start, end, func(e Entry[K, V], _ []byte) bool { return yield(e, nil) })
		}
		if err != nil {
			yield(Entry[K, V]{}, wrap("read", err))
		}
	}
}

// each visits the entries from start to end, with their encoded keys, until visit
// returns false.
func (t *Table[K, V]) each(start, end []byte, visit func(e Entry[K, V], encoded []byte) bool) error {
	raw, err := t.sorted()
	if err != nil {
		return err
	}
	c := raw.Cursor()
	if len(start) > 0 {
		c.Seek(start)
	}
	for err == nil && c.Next() && (end == nil || bytes.Compare(c.Key(), end) < 0) {
		var e Entry[K, V]
		e.Key, err = t.sortedKeys().Decode(c.Key())
		if err == nil {
			e.Value, err = t.codecs.values.Decode(c.Value())
		}
		if err == nil && !visit(e, c.Key()) {
			return nil
		}
	}
	return errors.Join(err, c.Err())
}
