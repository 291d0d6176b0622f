package metacache

import (
	"bytes"
	"iter"
	"slices"
	"strings"
)

// Release 1 gave keys that hold a URL, a big.Rat or a big.Float an inexact
// encoding. Its entries stay under that one until their keys are next written.

// readLegacy returns the value that release 1 stored for key, if any.
func (c *Cache[K, V]) readLegacy(key *K) (value V, ok bool) {
	encoded, ok := c.keys.LegacyEncoding(*key)
	if !ok {
		return value, false
	}
	return c.decode(c.read(encoded, nil))
}

// deleteLegacy removes and returns the value that release 1 stored for key, if any.
func (c *Cache[K, V]) deleteLegacy(key *K) (old V, had bool) {
	encoded, ok := c.keys.LegacyEncoding(*key)
	if ok {
		_, ok = c.read(encoded, nil)
	}
	if !ok {
		return old, false // no tombstone is needed
	}
	return c.decode(c.write(encoded, nil, true, nil))
}

// inKeyOrder returns the encoded entries in the order of their keys. For most
// types that is how they are stored. Those that hold a netip type, a big number or
// a URL are sorted in memory.
func (c *Cache[K, V]) inKeyOrder(stored iter.Seq2[[]byte, []byte]) iter.Seq2[[]byte, []byte] {
	sorted := c.keys.Sorted()
	if sorted == c.keys {
		return stored
	}
	return func(yield func(key, value []byte) bool) {
		type entry struct {
			order      string
			key, value []byte
		}
		var entries []entry
		for key, value := range stored {
			e := entry{key: bytes.Clone(key), value: bytes.Clone(value)}
			if decoded, err := c.keys.Decode(key); err == nil { // the caller meets the error again, and reports it
				e.order, _ = sorted.String(decoded)
			}
			entries = append(entries, e)
		}
		slices.SortFunc(entries, func(a, b entry) int { return strings.Compare(a.order, b.order) })
		for _, e := range entries {
			if !yield(e.key, e.value) {
				return
			}
		}
	}
}
