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

// getHint returns the body of a hint.
func (c *client) getHint(ctx context.Context, magic, key string) ([]byte, error) {
	patience := briefly
	if magic == listMagic {
		patience = patiently // its root has just been read, and a whole build depends on it
	}
	var b []byte
	err := retry(ctx, patience, func() (err error) {
		b, err = c.getAll(ctx, key, 0, maxHint)
		return err
	})
	if err != nil {
		return nil, err
	}
	return unseal(c.zstd, magic, b)
}

func (c *client) putHint(ctx context.Context, key string, sealed []byte, order ordering) error {
	return retry(ctx, patiently, func() error { return c.putBytes(ctx, key, sealed, order) })
}

const (
	maxAmendments = 8
	// A store that gives the old body back this often has a cache in front, and no rival writer.
	maxUnchanged = 2
	minSettle    = 10 * time.Millisecond
)

// amend changes a hint that many writers share. change gets the present body,
// or nil if there is no sound one, and returns nil if that needs no change.
//
// The store has no locks, so of two writers that overlap, one undoes the other.
// Each therefore looks again once any overlapping write should have arrived.
func (c *client) amend(ctx context.Context, magic, key string, change func(body []byte) []byte) error {
	var before []byte
	unchanged := 0
	for try := range maxAmendments {
		start := time.Now()
		body, err := c.getHint(ctx, magic, key)
		if err != nil && !errors.Is(err, errAbsent) && !errors.Is(err, errHint) {
			return err
		}
		if try > 0 && bytes.Equal(body, before) {
			unchanged++
		}
		if unchanged == maxUnchanged {
			return nil
		}
		before = body
		body = change(body)
		if body == nil {
			return nil
		}
		if err := c.putHint(ctx, key, seal(c.zstd, magic, body), inOrder); err != nil {
			return err
		}
		// A writer who read just before this write needs as long as both calls took.
		// The random part keeps two writers from meeting again.
		settle := min(max(time.Since(start), minSettle), maxPause)
		sleep(ctx, settle+rand.N(settle/2))
	}
	return nil
}
