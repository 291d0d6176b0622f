package sortedmap

import (
	"bytes"
	"slices"
	"strings"
	"sync"

	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/table"
)

// Release 1 knew a URL in a key only by its String. Such a key is kept under an
// inexact encoding, and stands for every URL with that String that has no entry of its own.

// storedEncoding returns the encoding by which to look for key, given a test for
// which encodings are present.
func storedEncoding[K any](c *codec.Key[K], key K, present func(encoded string) bool) (string, error) {
	exact, err := c.String(key)
	if inexact, ok := c.InexactEncoding(key); ok && present(inexact) && !present(exact) {
		return inexact, nil
	}
	return exact, err
}

// storedText is storedEncoding for a tree of opaque keys.
func (t *tree[K, V]) storedText(whole K) string {
	return orPanic(storedEncoding(t.keyCodec(), whole, func(text string) bool {
		_, ok := t.get(key{text: text}, nil)
		return ok
	}))
}

// storedText is storedEncoding for the records of sorted. If those cannot be read,
// the caller meets the error next.
func (t *Table[K, V]) storedText(key K) (string, error) {
	return storedEncoding(t.sortedKeys(), key, func(text string) bool {
		raw, err := t.sorted()
		if err != nil {
			return false
		}
		_, ok, _ := raw.Get([]byte(text), table.Hash([]byte(text)))
		return ok
	})
}

// A legacyTable lets a Table iterate over data in which release 1 sorted netip
// types, big numbers or URLs by other bytes. Get searches such data where it lies.
type legacyTable[K, V any] struct {
	keys   *codec.Key[K]                // those of sorted
	sorted func() (*table.Table, error) // a copy in memory, made on first use
}

func newLegacyTable[K, V any](old *table.Table, legacy, c codecs[K, V]) *legacyTable[K, V] {
	convert := func(encoded []byte) (string, error) {
		key, err := legacy.keys.Decode(encoded)
		if err != nil {
			return "", err
		}
		if inexact, ok := c.keys.InexactEncoding(key); ok {
			return inexact, nil
		}
		return c.keys.String(key)
	}
	return &legacyTable[K, V]{c.keys, resortOnce(old, c.schema(), convert)}
}

// sorted returns the records in the order of their keys.
func (t *Table[K, V]) sorted() (*table.Table, error) {
	if t.legacy != nil {
		return t.legacy.sorted()
	}
	return t.raw, nil
}

// sortedKeys returns the codec for the keys of sorted.
func (t *Table[K, V]) sortedKeys() *codec.Key[K] {
	if t.legacy != nil {
		return t.legacy.keys
	}
	return t.codecs.keys
}

func resortOnce(old *table.Table, schema table.Schema, convert func([]byte) (string, error)) func() (*table.Table, error) {
	return sync.OnceValues(func() (*table.Table, error) { return resort(old, schema, convert) })
}

// resort returns the records of old in a new table, under their converted keys.
func resort(old *table.Table, schema table.Schema, convert func([]byte) (string, error)) (*table.Table, error) {
	type record struct {
		key   string
		value []byte
	}
	var records []record
	cursor := old.Cursor()
	for cursor.Next() {
		encoded, err := convert(cursor.Key())
		if err != nil {
			return nil, err
		}
		records = append(records, record{encoded, bytes.Clone(cursor.Value())})
	}
	if err := cursor.Err(); err != nil {
		return nil, err
	}
	slices.SortStableFunc(records, func(a, b record) int { return strings.Compare(a.key, b.key) })
	// Release 1 told apart some numbers that are equal, such as floats of two precisions.
	records = slices.CompactFunc(records, func(a, b record) bool { return a.key == b.key })

	var buf bytes.Buffer
	out := table.NewWriter(&buf, schema)
	for _, r := range records {
		if err := out.Add([]byte(r.key), r.value); err != nil {
			return nil, err
		}
	}
	if _, err := out.Finish(); err != nil {
		return nil, err
	}
	return table.Attach(buf.Bytes())
}
