package sortedmap

import (
	"encoding/binary"
	"math"
	"math/bits"
	"strings"
)

// An index finds a key in a node by counting among 64-bit codes, which takes no
// branch that could be mispredicted and no pointer that could miss the cache.
//
// The code of a number is its word, which is all of it. The code of any other key
// is its head: the next few bytes of its text after the prefix that all texts in
// the node share. Only keys whose heads tie need to be compared in full.
//
//	text          prefix  head
//	src/a.go      src/    "a.go\0\0\0" 4
//	src/b/doc.go          "b/doc.g"    tag
//	src/b/doc.gz          "b/doc.g"    tag
type index struct {
	len    int
	prefix string           // common to all texts, though not always the longest such
	codes  [capacity]uint64 // ascending but for tags; from len on, unused
}

// unused fills the codes past len. It is never less than a code, so rank can
// count over the whole array without knowing len.
const unused = math.MaxUint64

// A head is 7 bytes of text, padded with zeros, and a last byte. If that is all of
// the text after the prefix, the last byte is its length. Otherwise it is a tag
// from minTag to maxTag, which has no part in the order. The tag is a hash of the
// text and only a hint, which lets a look-up try the likeliest of tied keys first.
const (
	minTag = 8
	maxTag = 0xfe // so that no head is unused
)

// head returns the head of text, whose prefix is skip bytes long.
func head(text string, skip int) uint64 {
	n, rest := len(text), len(text)-skip
	switch {
	case rest >= minTag:
		// Texts that begin alike mostly differ in length or near their end.
		mixed := (bigEndian(text[n-8:]) + uint64(n)) * 0x9e3779b97f4a7c15
		mixed = (mixed ^ bigEndian(text[max(n-16, 0):])) * 0x9e3779b97f4a7c15
		return bigEndian(text[skip:])&^0xff | (minTag + mixed>>32*(maxTag+1-minTag)>>32)
	case n >= 8:
		return bigEndian(text[n-8:])<<uint(64-8*rest) | uint64(rest)
	}
	h := uint64(rest)
	for i := range rest {
		h |= uint64(text[skip+i]) << ((56 - 8*i) & 63)
	}
	return h
}

func bigEndian(s string) uint64 { return binary.BigEndian.Uint64([]byte(s[:8])) }

// candidates returns the entries [lo, hi) that may equal text: those before are
// below it, and those after are above. It also returns the head of text. If that
// has no tag, the candidate is certain.
func (x *index) candidates(text string) (lo, hi int, h uint64) {
	if x.prefix != "" && !strings.HasPrefix(text, x.prefix) {
		if text < x.prefix {
			return 0, 0, 0
		}
		return x.len, x.len, 0
	}
	h = head(text, len(x.prefix))
	least, limit := h, h+1
	if isTagged(h) {
		least, limit = h&^0xff|minTag, h|0xff
	}
	lo = x.rank(least)
	switch {
	case lo == x.len || x.codes[lo] >= limit:
		return lo, lo, h
	case lo+1 == x.len || x.codes[lo+1] >= limit:
		return lo, lo + 1, h
	}
	return lo, x.rank(limit), h
}

func isTagged(head uint64) bool { return byte(head) >= minTag }

func (x *index) holds(i int, code uint64) bool { return i < x.len && x.codes[i] == code }

// shortenPrefix cuts the prefix to n bytes. What it loses moves into the heads,
// so no text has to be read.
func (x *index) shortenPrefix(n int) {
	lost := uint64(len(x.prefix) - n)
	if lost == 0 {
		return
	}
	front := head(x.prefix, n) &^ 0xff
	for i, h := range x.codes[:x.len] {
		// A tag stays. A length grows, and if it no longer fits, any tag will do.
		x.codes[i] = front | h>>(8*lost)&^0xff | max(h&0xff, min(h&0xff+lost, minTag))
	}
	x.prefix = x.prefix[:n]
}

// wastesHeads reports whether all heads begin with the same two bytes, which a
// longer prefix would put to better use.
func (x *index) wastesHeads() bool { return x.len > 0 && (x.codes[0]^x.codes[x.len-1])>>48 == 0 }

// rank returns how many codes are below code. It narrows them to a group of 32
// and then to one of 8, and counts within that.
func (x *index) rank(code uint64) int {
	c := &x.codes
	start := uint64(0)
	if x.len > 8 {
		start = 32 * (below(c[31], code) + below(c[63], code) + below(c[95], code)) & 96
		start += 8 * (below(c[start+7], code) + below(c[start+15], code) + below(c[start+23], code))
		start -= (128 - capacity) * below(capacity-8, start) // the last group overlaps the one before
	}
	g := (*[8]uint64)(c[start:])
	return int(start + below(g[0], code) + below(g[1], code) + below(g[2], code) + below(g[3], code) +
		below(g[4], code) + below(g[5], code) + below(g[6], code) + below(g[7], code))
}

// below returns 1 if a < b, and otherwise 0.
func below(a, b uint64) uint64 {
	_, borrow := bits.Sub64(a, b, 0)
	return borrow
}

// commonPrefix returns the length of the longest prefix of both a and b.
func commonPrefix(a, b string) int {
	n, i := min(len(a), len(b)), 0
	for ; i+8 <= n; i += 8 {
		if diff := bigEndian(a[i:]) ^ bigEndian(b[i:]); diff != 0 {
			return i + bits.LeadingZeros64(diff)/8
		}
	}
	for i < n && a[i] == b[i] {
		i++
	}
	return i
}
