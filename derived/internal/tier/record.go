package tier

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/larder/larder/internal/crc32c"
)

// A record says what a name and its attributes stand for. Numbers are
// big-endian, and a string is a uint32 length followed by its bytes.
//
//	header    see below
//	identity  name, uint32 count, then each attribute's name and value, by name
//	evictBy   string
//	content   the compressed content if flagInline is set, else nothing
//	checksum  CRC-32C of all the above
type header struct {
	Magic   [4]byte
	Version uint32
	Flags   uint16
	Perm    uint16
	Nanos   uint32 // of the modification time
	Seconds int64
	Size    int64
	Digest  [sha256.Size]byte
}

const (
	flagInline = 1 << iota
	flagTree
	flagCompressed
	knownFlags = flagInline | flagTree | flagCompressed
)

const (
	recordMagic   = "LDRR"
	formatVersion = 1
	headerSize    = 64
	maxRecord     = 4 << 20

	// Keys are hashed under these prefixes, so that records, content and other
	// versions of the format share one flat name space without meeting.
	recordDomain  = "larder record 1\x00"
	contentDomain = "larder content 1\x00"
)

// An Object describes content. It is all that travels besides the content.
type Object struct {
	Name       string
	Attrs      map[string]string
	EvictBy    string // empty, or a key of Attrs
	Compressed bool   // how the saver stores it; content always travels compressed
	Size       int64
	Digest     [sha256.Size]byte
	Mode       fs.FileMode // only fs.ModeDir and the permission bits travel
	ModTime    time.Time

	// These are not in the record.
	Saved time.Time // orders the objects of one name
	Times []byte    // of a tree's files; may be nil
}

func (o Object) identity() Identity { return Identity{o.Name, o.Attrs} }

// An Identity is what a cache looks an object up by.
type Identity struct {
	Name  string
	Attrs map[string]string
}

// key returns the key of the object's record.
func (id Identity) key() string { return recordKey(id.Name, id.Attrs) }

// weight is about how many bytes id takes, in memory or in a list.
func (id Identity) weight() int {
	n := len(id.Name)
	for k, v := range id.Attrs {
		n += len(k) + len(v) + 8
	}
	return n
}

type record struct {
	Object
	inline []byte // compressed content; empty if it has a key of its own
}

func recordKey(name string, attrs map[string]string) string {
	return hashKey(appendIdentity([]byte(recordDomain), name, attrs))
}

func contentKey(digest [sha256.Size]byte) string {
	return hashKey(append([]byte(contentDomain), digest[:]...))
}

func hashKey(b []byte) string {
	sum := sha256.Sum256(b)
	return hex.EncodeToString(sum[:])
}

func appendString(b []byte, s string) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(s))), s...)
}

func appendIdentity(b []byte, name string, attrs map[string]string) []byte {
	return appendAttrs(appendString(b, name), attrs)
}

func appendAttrs(b []byte, attrs map[string]string) []byte {
	b = appendCount(b, len(attrs))
	for _, k := range slices.Sorted(maps.Keys(attrs)) {
		b = appendString(appendString(b, k), attrs[k])
	}
	return b
}

func (r record) encode() ([]byte, error) {
	h := header{
		Magic:   [4]byte([]byte(recordMagic)),
		Version: formatVersion,
		Perm:    uint16(r.Mode.Perm()),
		Nanos:   uint32(r.ModTime.Nanosecond()),
		Seconds: r.ModTime.Unix(),
		Size:    r.Size,
		Digest:  r.Digest,
	}
	if len(r.inline) > 0 {
		h.Flags |= flagInline
	}
	if r.Mode.IsDir() {
		h.Flags |= flagTree
	}
	if r.Compressed {
		h.Flags |= flagCompressed
	}
	b, err := binary.Append(make([]byte, 0, 256+len(r.inline)), binary.BigEndian, h)
	if err != nil {
		return nil, err
	}
	b = appendString(appendIdentity(b, r.Name, r.Attrs), r.EvictBy)
	b = append(b, r.inline...)
	if len(b)+crc32.Size > maxRecord {
		return nil, fmt.Errorf("name and attributes do not fit in a record of %d bytes", maxRecord)
	}
	return binary.BigEndian.AppendUint32(b, crc32c.Checksum(b)), nil
}

// decodeRecord parses b, which must be the record of exactly this name and
// these attributes. The result borrows b and attrs.
func decodeRecord(b []byte, name string, attrs map[string]string) (record, error) {
	var h header
	n, err := binary.Decode(b, binary.BigEndian, &h)
	end := len(b) - crc32.Size
	switch {
	case err != nil || end < n || len(b) > maxRecord || string(h.Magic[:]) != recordMagic:
		return record{}, errors.New("the answer is not a record")
	case h.Version != formatVersion:
		return record{}, fmt.Errorf("record has unknown version %d", h.Version)
	case crc32c.Checksum(b[:end]) != binary.BigEndian.Uint32(b[end:]):
		return record{}, errors.New("record fails its checksum")
	case h.Flags&^knownFlags != 0 || fs.FileMode(h.Perm) > fs.ModePerm || h.Nanos >= 1e9 || h.Size < 0:
		return record{}, errors.New("record has an invalid header")
	}
	rest, ok := bytes.CutPrefix(b[n:end], appendIdentity(nil, name, attrs))
	if !ok {
		return record{}, errors.New("record is for another name or other attributes")
	}
	p := parser{rest: rest}
	evictBy := p.string()
	inline := p.rest
	if _, known := attrs[evictBy]; p.failed || evictBy != "" && !known {
		return record{}, errors.New("record has an invalid elimination attribute")
	}
	if (h.Flags&flagInline != 0) != (len(inline) > 0) {
		return record{}, errors.New("record's length contradicts its flags")
	}
	mode := fs.FileMode(h.Perm)
	if h.Flags&flagTree != 0 {
		mode |= fs.ModeDir
	}
	return record{Object{
		Name:       name,
		Attrs:      attrs,
		EvictBy:    evictBy,
		Compressed: h.Flags&flagCompressed != 0,
		Size:       h.Size,
		Digest:     h.Digest,
		Mode:       mode,
		ModTime:    time.Unix(h.Seconds, int64(h.Nanos)),
	}, inline}, nil
}
