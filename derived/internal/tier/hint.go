package tier

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"time"

	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/crc32c"
)

// Roots, lists, packs and histories are hints, and share one envelope:
//
//	magic     4 bytes, which say what kind it is
//	version   uint32
//	size      uint32, of the body
//	body      compressed as content is
//	checksum  CRC-32C of all the above
const (
	rootMagic    = "LDRT"
	listMagic    = "LDRL"
	packMagic    = "LDRP"
	historyMagic = "LDRH"

	envelopeHeader = 12
	maxHint        = 16 << 20 // bytes, both of a body and of its envelope
)

const (
	rootDomain    = "larder root 1\x00"
	historyDomain = "larder history 1\x00"
	sealedDomain  = "larder hint 1\x00"
)

var errHint = errors.New("a stream that goes with the records is damaged")

func rootKey(topic string) string   { return hashKey([]byte(rootDomain + topic)) }
func historyKey(name string) string { return hashKey([]byte(historyDomain + name)) }

// A hintID is the SHA-256 of the envelope of a list or a pack, which never change.
type hintID [sha256.Size]byte

func (id hintID) key() string { return hashKey(append([]byte(sealedDomain), id[:]...)) }

func seal(pool *zstdpool.Pool, magic string, body []byte) []byte {
	header := binary.BigEndian.AppendUint32([]byte(magic), formatVersion)
	buf := bytes.NewBuffer(binary.BigEndian.AppendUint32(header, uint32(len(body))))
	w := pool.NewWriter(buf, zstdpool.Fastest)
	defer w.Release()
	_, _ = w.Write(body) // a buffer takes everything
	_ = w.Close()
	return binary.BigEndian.AppendUint32(buf.Bytes(), crc32c.Checksum(buf.Bytes()))
}

func unseal(pool *zstdpool.Pool, magic string, b []byte) ([]byte, error) {
	end := len(b) - crc32.Size
	if end < envelopeHeader || len(b) > maxHint || string(b[:4]) != magic ||
		binary.BigEndian.Uint32(b[4:]) != formatVersion || binary.BigEndian.Uint32(b[8:]) > maxHint ||
		binary.BigEndian.Uint32(b[end:]) != crc32c.Checksum(b[:end]) {
		return nil, errHint
	}
	r := pool.NewReader(bytes.NewReader(b[envelopeHeader:end]))
	defer r.Release()
	body := make([]byte, binary.BigEndian.Uint32(b[8:]))
	if _, err := io.ReadFull(r, body); err != nil {
		return nil, errHint
	}
	return body, nil
}

// getHint returns the body of a hint whose envelope has about size bytes.
func (c *client) getHint(ctx context.Context, magic, key string, size int64) ([]byte, error) {
	var b []byte
	err := retry(ctx, func() (err error) {
		b, err = c.getAll(ctx, key, size, maxHint)
		return err
	})
	if err != nil {
		return nil, err
	}
	return unseal(c.zstd, magic, b)
}

func (c *client) putHint(ctx context.Context, key string, sealed []byte) error {
	return retry(ctx, func() error { return c.putBytes(ctx, key, sealed) })
}

const (
	maxAmendments = 8
	minSettle     = 10 * time.Millisecond
)

// amend changes a hint that many writers share. change gets the present body,
// or nil if there is no sound one, and returns nil if that needs no change.
//
// The store has no locks, so of two writers that overlap, one undoes the other.
// Each therefore looks again once any overlapping write should have arrived.
func (c *client) amend(ctx context.Context, magic, key string, change func(body []byte) []byte) error {
	for range maxAmendments {
		start := time.Now()
		body, err := c.getHint(ctx, magic, key, 0)
		if err != nil && !errors.Is(err, errAbsent) && !errors.Is(err, errHint) {
			return err
		}
		body = change(body)
		if body == nil {
			return nil
		}
		if err := c.putHint(ctx, key, seal(c.zstd, magic, body)); err != nil {
			return err
		}
		// A writer who read just before this write needs as long as both calls took.
		// The random part keeps two writers from meeting again.
		settle := min(max(time.Since(start), minSettle), maxPause)
		sleep(ctx, settle+rand.N(settle/2))
	}
	return nil
}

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
