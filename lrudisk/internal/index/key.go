package index

import "github.com/larder/larder/internal/prefetch"

// A Text is a key as a caller passes it or as a journal holds it.
type Text interface{ string | []byte }

// KeyAlphabet has the characters that a key may contain.
const KeyAlphabet = "0123456789abcdefghijklmnopqrstuvwxyz_-"

var inKey = func() (table [256]bool) {
	for _, c := range KeyAlphabet {
		table[c] = true
	}
	return table
}()

// ValidKey reports whether key has 1 to limit characters of [KeyAlphabet], which
// makes it safe as a file name and as a field of the journal.
func ValidKey[T Text](key T, limit int) bool {
	if len(key) == 0 || len(key) > limit {
		return false
	}
	for i := range len(key) {
		if !inKey[key[i]] {
			return false
		}
	}
	return true
}

// Key returns the entry's key in a new string, or "" for ID 0.
func (x *Index) Key(id ID) string {
	var buffer [MaxKeyLen]byte
	return string(x.AppendKey(buffer[:0], id))
}

// AppendKey appends the entry's key to b.
func (x *Index) AppendKey(b []byte, id ID) []byte {
	c := &x.chunks[id/chunkLen]
	e := &c.entries[id%chunkLen]
	n := e.keyLen()
	if n <= inlineKey {
		return append(b, e.key[:n]...)
	}
	return append(append(b, e.key[:]...), c.tail(id)[:n-inlineKey]...)
}

func hasKey[T Text](x *Index, id ID, key T) bool {
	c := &x.chunks[id/chunkLen]
	e := &c.entries[id%chunkLen]
	n := len(key)
	if n <= inlineKey {
		return e.keyLen() == n && string(e.key[:n]) == string(key)
	}
	if n > inlineKey+c.tailSize {
		return false
	}
	tail := c.tail(id)[:n-inlineKey]
	prefetch.Slice(tail) // so that the two waits overlap
	return e.keyLen() == n && string(e.key[:]) == string(key[:inlineKey]) && string(tail) == string(key[inlineKey:])
}

func setKey[T Text](x *Index, id ID, key T) {
	c := &x.chunks[id/chunkLen]
	e := &c.entries[id%chunkLen]
	e.label = uint64(len(key))
	rest := key[copy(e.key[:], key):]
	if len(rest) > c.tailSize {
		c.widenTails((len(rest) + 7) / 8 * 8)
	}
	copy(c.tail(id), rest)
}

func (c *chunk) tail(id ID) []byte { return c.tails[int(id%chunkLen)*c.tailSize:][:c.tailSize] }

func (c *chunk) widenTails(size int) {
	tails := make([]byte, chunkLen*size)
	for id := range ID(chunkLen) {
		copy(tails[int(id)*size:], c.tail(id))
	}
	c.tails, c.tailSize = tails, size
}
