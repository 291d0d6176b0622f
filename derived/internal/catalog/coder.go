package catalog

import (
	"bytes"
	"encoding/binary"
	"time"
)

// A coder either encodes or decodes, so that one method of each stored type describes its layout
// for both. Every number is the signed varint of its 64 bits. A string or list follows its length.
type coder struct {
	buf      []byte // what has been encoded, or what is left to decode
	spare    []byte // the last encoding, for its capacity
	decoding bool
	failed   bool

	// Objects that are read in a row often have the same attributes, and then share one map.
	lastAttrs     map[string]string
	lastAttrsData []byte
}

// A stored value is a pointer to something that the index holds.
type stored interface{ code(*coder) }

// encode returns v's bytes, which are valid until the coder's next use.
func (c *coder) encode(v stored) []byte {
	c.buf, c.decoding, c.failed = c.spare[:0], false, false
	v.code(c)
	c.spare = c.buf
	return c.buf
}

// decode reports whether data is exactly one value. It keeps no reference to data.
func (c *coder) decode(data []byte, v stored) bool {
	c.buf, c.decoding, c.failed = data, true, false
	v.code(c)
	return !c.failed && len(c.buf) == 0
}

func (c *coder) fail() { c.buf, c.failed = nil, true }

func codeNumber[T ~int64 | ~uint64 | ~uint32 | ~uint8 | ~int](c *coder, p *T) {
	if !c.decoding {
		c.buf = binary.AppendVarint(c.buf, int64(*p))
		return
	}
	n, size := binary.Varint(c.buf)
	if size <= 0 || int64(T(n)) != n {
		c.fail()
		return
	}
	*p, c.buf = T(n), c.buf[size:]
}

// length codes a number of things that each take at least a byte.
func (c *coder) length(n int) int {
	codeNumber(c, &n)
	if c.decoding && (c.failed || n < 0 || n > len(c.buf)) {
		c.fail()
		return 0
	}
	return n
}

func codeList[T any](c *coder, list *[]T, each func(*coder, *T)) {
	if n := c.length(len(*list)); c.decoding && n > 0 {
		*list = make([]T, n)
	}
	for i := range *list {
		each(c, &(*list)[i])
	}
}

func (c *coder) string(p *string) {
	if n := c.length(len(*p)); c.decoding {
		*p, c.buf = string(c.buf[:n]), c.buf[n:]
	} else {
		c.buf = append(c.buf, *p...)
	}
}

// array codes bytes whose number is fixed.
func (c *coder) array(p []byte) {
	switch {
	case !c.decoding:
		c.buf = append(c.buf, p...)
	case len(c.buf) < len(p):
		c.fail()
	default:
		c.buf = c.buf[copy(p, c.buf):]
	}
}

func (c *coder) time(p *time.Time) {
	sec, nsec := p.Unix(), uint32(p.Nanosecond())
	codeNumber(c, &sec)
	codeNumber(c, &nsec)
	if c.decoding {
		*p = time.Unix(sec, int64(nsec))
	}
}

func (c *coder) attrs(p *map[string]string) {
	if !c.decoding {
		c.newAttrs(p)
		return
	}
	data := c.buf
	if c.lastAttrs != nil && bytes.HasPrefix(data, c.lastAttrsData) {
		*p, c.buf = c.lastAttrs, data[len(c.lastAttrsData):]
		return
	}
	c.newAttrs(p)
	if !c.failed && *p != nil {
		c.lastAttrs, c.lastAttrsData = *p, append(c.lastAttrsData[:0], data[:len(data)-len(c.buf)]...)
	}
}

func (c *coder) newAttrs(p *map[string]string) {
	n := c.length(len(*p))
	if !c.decoding {
		for _, k := range sortedKeys(make([]string, 0, 4), *p) {
			v := (*p)[k]
			c.string(&k)
			c.string(&v)
		}
		return
	}
	if n > 0 {
		*p = make(map[string]string, min(n, MaxAttrs))
	}
	for range n {
		var k, v string
		c.string(&k)
		c.string(&v)
		(*p)[k] = v
	}
}
