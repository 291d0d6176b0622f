package tier

import (
	"crypto/sha256"
	"encoding/binary"
)

// A parser reads the fields of a body. Once one is missing, all are zero.
type parser struct {
	rest   []byte
	failed bool
}

func (p *parser) take(n uint32) []byte {
	if uint64(n) > uint64(len(p.rest)) {
		p.fail()
		return nil
	}
	b := p.rest[:n:n]
	p.rest = p.rest[n:]
	return b
}

func (p *parser) fail() { p.rest, p.failed = nil, true }

func (p *parser) uint32() uint32 {
	var b [4]byte
	copy(b[:], p.take(4))
	return binary.BigEndian.Uint32(b[:])
}

// int64 reads a number that is not negative.
func (p *parser) int64() int64 {
	n := int64(p.uint32())<<32 | int64(p.uint32())
	if n < 0 {
		p.fail()
		return 0
	}
	return n
}

func (p *parser) digest() (d [sha256.Size]byte) {
	copy(d[:], p.take(sha256.Size))
	return d
}

func (p *parser) string() string { return string(p.take(p.uint32())) }

// count reads how many items follow, which bounds what a reader allocates.
func (p *parser) count(limit int) int {
	n := p.uint32()
	if n > uint32(min(limit, len(p.rest))) {
		p.fail()
		return 0
	}
	return int(n)
}

// maxAttrs is the most attributes that a cache accepts for an object.
const maxAttrs = 1024

func (p *parser) attrs() map[string]string {
	var attrs map[string]string
	previous := ""
	for i := range p.count(maxAttrs) {
		k := p.string()
		if i == 0 {
			attrs = make(map[string]string)
		} else if k <= previous {
			p.fail()
			return nil
		}
		attrs[k], previous = p.string(), k
	}
	return attrs
}

// end fails unless every field was there, and nothing else.
func (p *parser) end() error {
	if p.failed || len(p.rest) > 0 {
		return errHint
	}
	return nil
}

func appendCount(b []byte, n int) []byte   { return binary.BigEndian.AppendUint32(b, uint32(n)) }
func appendInt64(b []byte, n int64) []byte { return binary.BigEndian.AppendUint64(b, uint64(n)) }
