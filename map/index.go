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

// head returns the head of text, whose prefix is skip bytes long. It branches as
// little as it can on the length, which is hard to predict.
func head(text string, skip int) uint64 {
	n := len(text)
	rest := uint64(n - skip)
	if n < 8 {
		return shortBigEndian(text)<<(8*uint(skip)&63) | rest
	}
	from := min(skip, n-8)
	h := bigEndian(text[from:]) << (8 * uint(skip-from)) &^ 0xff
	// Texts that begin alike mostly differ in length or near their end.
	const mix = 0x9e3779b97f4a7c15
	hash := ((bigEndian(text[n-8:])+uint64(n))*mix ^ bigEndian(text[max(n-16, 0):])) * mix
	if tag := minTag + hash>>32*(maxTag+1-minTag)>>32; rest >= minTag {
		rest = tag
	}
	return h | rest
}

// shortBigEndian is bigEndian for fewer than 8 bytes, which it pads with zeros.
func shortBigEndian(s string) uint64 {
	n := uint(len(s))
	switch {
	case n >= 4:
		first, last := binary.BigEndian.Uint32([]byte(s[:4])), binary.BigEndian.Uint32([]byte(s[n-4:n]))
		return uint64(first)<<32 | uint64(last)<<((64-8*n)&63)
	case n > 0:
		return uint64(s[0])<<56 | uint64(s[n/2])<<((56-8*(n/2))&63) | uint64(s[n-1])<<((64-8*n)&63)
	}
	return 0
}

func bigEndian(s string) uint64 { return binary.BigEndian.Uint64([]byte(s[:8])) }

// A shortlist is the entries [lo, hi) that may equal a text: those before are
// below it, and those after are above.
type shortlist struct {
	lo, hi int
	first  int // the best entry to compare with the text first
	match  match
}

// A match says what the head of entry first shows.
type match uint8

const (
	unknown match = iota
	likely        // it has the same tag; hi is then only an upper limit
	certain       // it holds all of the text after the prefix
)

// candidates returns the shortlist for text, on the assumption that it has the
// prefix. Only in a leaf, where text is often present, does it look for its tag.
func (x *index) candidates(text string, leaf bool) shortlist {
	h := head(text, len(x.prefix))
	if !isTagged(h) {
		i := x.rank(h)
		if x.holds(i, h) {
			return shortlist{i, i + 1, i, certain}
		}
		return shortlist{i, i, i, unknown}
	}
	lo, limit := x.rank(h&^0xff|minTag), h|0xff
	hi := lo
	if !leaf && lo < x.len && x.codes[lo] < limit {
		hi = x.rank(limit)
	}
	for ; hi < capacity && x.codes[hi] < limit; hi++ {
		if x.codes[hi] == h {
			return shortlist{lo, x.len, hi, likely}
		}
	}
	return shortlist{lo, hi, (lo + hi) / 2, unknown}
}

// outside returns how many texts are below one that lacks the prefix.
func (x *index) outside(text string) int {
	if text < x.prefix {
		return 0
	}
	return x.len
}

func isTagged(head uint64) bool { return byte(head) >= minTag }

func (x *index) holds(i int, code uint64) bool { return i < x.len && x.codes[i] == code }

// cover shortens the prefix, if need be, so that text has it too.
func (x *index) cover(text string) {
	if !strings.HasPrefix(text, x.prefix) {
		x.shortenPrefix(commonPrefix(x.prefix, text))
	}
}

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
