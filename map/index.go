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
	headBytes = 7
	minTag    = headBytes + 1
	maxTag    = 0xfe // so that no head is unused
)

// head returns the head of text, whose prefix is skip bytes long. It branches as
// little as it can on the length, which is hard to predict.
func head(text string, skip int) uint64 {
	n := len(text)
	if n < 8 {
		return shortBigEndian(text)<<(8*uint(skip)&63) | uint64(n-skip)
	}
	// Texts that begin alike mostly differ in length or near their end.
	const mix = 0x9e3779b97f4a7c15
	hash := ((wordAt(text, n-8)+uint64(n))*mix ^ wordAt(text, max(n-16, 0))) * mix
	last := minTag + hash>>32*(maxTag+1-minTag)>>32
	if n-skip < minTag {
		last = uint64(n - skip)
	}
	return bytesAfter(text, skip) | last
}

// lowestHead is head with the least tag, which is all that a search by order needs.
func lowestHead(text string, skip int) uint64 {
	if len(text) < 8 {
		return head(text, skip)
	}
	return bytesAfter(text, skip) | uint64(min(len(text)-skip, minTag))
}

// bytesAfter returns the first seven bytes of a head, for a text of 8 bytes or more.
func bytesAfter(text string, skip int) uint64 {
	from := min(skip, len(text)-8)
	return wordAt(text, from) << (8 * uint(skip-from)) &^ 0xff
}

// shortBigEndian is wordAt for a text of fewer than 8 bytes, which it pads with zeros.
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

// wordAt returns the 8 bytes at i as a number that sorts as they do.
func wordAt(s string, i int) uint64 { return binary.BigEndian.Uint64([]byte(s[i : i+8])) }

// likeliest returns the first entry whose head is h, tag and all, or else -1.
// It also reports whether any head ties with h.
func (x *index) likeliest(h uint64) (i int, tied bool) {
	lo, highest := x.rank(h&^0xff|min(h&0xff, minTag)), highestTie(h)
	for i = lo; i < capacity && x.codes[i] <= highest; i++ {
		if x.codes[i] == h {
			return i, true
		}
	}
	return -1, i > lo
}

// highestTie returns the greatest head that ties with h.
func highestTie(h uint64) uint64 {
	if isTagged(h) {
		return h&^0xff | maxTag
	}
	return h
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

// widestGap returns where to split a full node of texts: in its middle third, between
// the heads that differ soonest. Keys with a long common prefix, such as the files of
// a folder, then tend to get nodes of their own, where their heads do not tie.
func (x *index) widestGap() int {
	const middle = capacity / 2
	best, shared := middle, headBytes
	for distance := range middle - minEntries + 1 {
		for _, i := range [...]int{middle - distance, middle + distance} {
			if n := bits.LeadingZeros64(x.codes[i-1]^x.codes[i]) / 8; n < shared {
				best, shared = i, n
			}
		}
	}
	return best
}

// rank returns how many codes are below code. It narrows them to a group of 32
// and then to one of 8, and counts within that.
func (x *index) rank(code uint64) int {
	c := &x.codes
	start := uint64(0)
	if x.len > 8 {
		start = 32 * countBelow(countBelow(countBelow(0, c[31], code), c[63], code), c[95], code) & 96
		start += 8 * countBelow(countBelow(countBelow(0, c[start+7], code), c[start+15], code), c[start+23], code)
		start = min(start, capacity-8)
	}
	g := (*[8]uint64)(c[start : start+8])
	a := countBelow(countBelow(countBelow(countBelow(start, g[0], code), g[1], code), g[2], code), g[3], code)
	b := countBelow(countBelow(countBelow(countBelow(0, g[4], code), g[5], code), g[6], code), g[7], code)
	return int(a + b)
}

// countBelow returns count+1 if a < b, and otherwise count.
func countBelow(count, a, b uint64) uint64 {
	_, borrow := bits.Sub64(a, b, 0)
	count, _ = bits.Add64(count, 0, borrow)
	return count
}

// commonPrefix returns the length of the longest prefix of both a and b.
func commonPrefix(a, b string) int {
	n, i := min(len(a), len(b)), 0
	for ; i+8 <= n; i += 8 {
		if diff := wordAt(a, i) ^ wordAt(b, i); diff != 0 {
			return i + bits.LeadingZeros64(diff)/8
		}
	}
	for i < n && a[i] == b[i] {
		i++
	}
	return i
}
