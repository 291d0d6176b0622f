package journal

import (
	"encoding/binary"
	"encoding/hex"
	"math"

	"github.com/larder/larder/lrudisk/internal/index"
)

// The journal of a packed cache is binary, since text would take more room than
// small values do. It is a header and then records, perhaps followed by zeros:
//
//	header    "LRUPACK" VERSION(1) APP_VERSION(4) VALUE_COUNT(4) CRC(4)
//	record    KIND(1) FIELDS CRC(4)
//
//	put       ID KEY CONTENTS   the entry, with its files in place; a use
//	commit    KEY CONTENTS      the commit point of an edit; a put follows its renames
//	read      ID                a use
//	drop      ID                an eviction
//	erase     KEY               a removal, which also cancels a commit
//	move      ID EXTENT EXTENT  compaction has copied the packed values from, to
//	obsolete  ID EXTENT         the entry is gone if it still has this extent
//
// A record's CRC goes on from the header's, so records identify their journal if
// the header is lost. An ID is the entry's in the index.
//
// An overwritten value stays in its segment, so losing the record that replaced
// it would bring it back. Obsolete records prevent that: one follows at once, and
// another at least a disk block later. docs/formats/lrudisk-pack.md has the rest.
const (
	packedMagic      = "LRUPACK"
	packedVersion    = 1
	packedHeaderSize = len(packedMagic) + 1 + 4 + 4 + crcSize
	crcSize          = 4

	hexKey = 0x80 // in a key's length: two digits share each byte
)

// A kind is the first byte of a packed record.
type kind byte

const (
	kindPut kind = 0xa1 + iota
	kindCommit
	kindRead
	kindDrop
	kindErase
	kindMove
	kindObsolete
)

// A value is stored as its length times four plus one of these, then its checksum.
const (
	inFile = iota
	inFileUnsummed
	inSegment
)

func packedHeader(c Config) []byte {
	b := append([]byte(packedMagic), packedVersion)
	b = binary.LittleEndian.AppendUint32(b, uint32(c.AppVersion))
	b = binary.LittleEndian.AppendUint32(b, uint32(c.ValueCount))
	return binary.LittleEndian.AppendUint32(b, index.ExtendSum(0, b))
}

// A packer appends packed records. It is the CRC of their journal's header.
type packer uint32

func newPacker(c Config) packer {
	return packer(binary.LittleEndian.Uint32(packedHeader(c)[packedHeaderSize-crcSize:]))
}

// seal ends the record that begins at b[start].
func (p packer) seal(b []byte, start int) []byte {
	return binary.LittleEndian.AppendUint32(b, index.ExtendSum(uint32(p), b[start:]))
}

func (p packer) put(b []byte, id index.ID, key string, c *index.Contents) []byte {
	return p.seal(appendContents(appendKey(appendID(b, kindPut, id), key), c), len(b))
}

func (p packer) commit(b []byte, key string, c *index.Contents) []byte {
	return p.seal(appendContents(appendKey(append(b, byte(kindCommit)), key), c), len(b))
}

func (p packer) read(b []byte, id index.ID) []byte { return p.seal(appendID(b, kindRead, id), len(b)) }

func (p packer) drop(b []byte, id index.ID) []byte { return p.seal(appendID(b, kindDrop, id), len(b)) }

func (p packer) erase(b []byte, key string) []byte {
	return p.seal(appendKey(append(b, byte(kindErase)), key), len(b))
}

func (p packer) move(b []byte, id index.ID, from, to index.Extent) []byte {
	return p.seal(appendExtent(appendExtent(appendID(b, kindMove, id), from), to), len(b))
}

func (p packer) obsolete(b []byte, id index.ID, e index.Extent) []byte {
	return p.seal(appendExtent(appendID(b, kindObsolete, id), e), len(b))
}

func appendID(b []byte, k kind, id index.ID) []byte {
	return binary.AppendUvarint(append(b, byte(k)), uint64(id))
}

func appendExtent(b []byte, e index.Extent) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(b, uint64(e.Segment)), uint64(e.Offset))
}

// appendKey halves a hexadecimal key, as most keys are hashes.
func appendKey(b []byte, key string) []byte {
	packed := append(b, byte(len(key))|hexKey)
	for i := 0; i < len(key); i += 2 {
		if i+1 == len(key) || hexValues[key[i]]&hexValues[key[i+1]]&16 == 0 {
			return append(append(b, byte(len(key))), key...)
		}
		packed = append(packed, hexValues[key[i]]<<4|hexValues[key[i+1]]&15)
	}
	return packed
}

func appendContents(b []byte, c *index.Contents) []byte {
	for _, v := range c.Values {
		place := inFile
		if v.Packed() {
			place = inSegment
		} else if !v.Summed() {
			place = inFileUnsummed
		}
		b = binary.AppendUvarint(b, uint64(v.Size())<<2|uint64(place))
		if v.Summed() {
			b = binary.LittleEndian.AppendUint32(b, v.Sum())
		}
	}
	b = binary.LittleEndian.AppendUint64(appendExtent(b, c.Extent), uint64(c.Committed))
	return binary.AppendUvarint(b, uint64(c.Expires))
}

// A packedRecord is a parsed record. Parsing the next one overwrites it.
type packedRecord struct {
	kind     kind
	id       index.ID
	key      []byte
	contents index.Contents
	from, to index.Extent
}

// parse reads the record at the start of b. It returns its length, or 0 if there
// is none.
func (r *packedRecord) parse(b []byte, p packer) int {
	f := fields{rest: b[1:]}
	r.kind = kind(b[0])
	switch r.kind {
	case kindPut:
		r.id, r.key = f.id(), f.key(r.key[:0])
		f.contents(&r.contents)
	case kindCommit:
		r.key = f.key(r.key[:0])
		f.contents(&r.contents)
	case kindRead, kindDrop:
		r.id = f.id()
	case kindErase:
		r.key = f.key(r.key[:0])
	case kindMove:
		r.id, r.from, r.to = f.id(), f.extent(), f.extent()
		f.require(r.from.Segment != 0 && r.to.Segment != 0)
	case kindObsolete:
		r.id, r.from = f.id(), f.extent()
		f.require(r.from.Segment != 0)
	default:
		return 0
	}
	n := len(b) - len(f.rest)
	if crc := f.uint32(); f.bad || crc != index.ExtendSum(uint32(p), b[:n]) {
		return 0
	}
	return n + crcSize
}

// fields reads the fields of a record. After a bad one, results mean nothing.
type fields struct {
	rest []byte
	bad  bool
}

func (f *fields) require(ok bool) { f.bad = f.bad || !ok }

var noBytes [256]byte

func (f *fields) bytes(n int) []byte {
	if n > len(f.rest) {
		f.bad = true
		return noBytes[:n]
	}
	b := f.rest[:n]
	f.rest = f.rest[n:]
	return b
}

func (f *fields) uint32() uint32 { return binary.LittleEndian.Uint32(f.bytes(4)) }

func (f *fields) uvarint(most uint64) uint64 {
	v, n := binary.Uvarint(f.rest)
	f.require(n > 0 && v <= most)
	f.rest = f.rest[max(n, 0):]
	return v
}

func (f *fields) id() index.ID {
	id := index.ID(f.uvarint(index.MaxID))
	f.require(id != 0)
	return id
}

func (f *fields) extent() index.Extent {
	return index.Extent{Segment: uint32(f.uvarint(math.MaxUint32)), Offset: uint32(f.uvarint(math.MaxInt32))}
}

func (f *fields) key(key []byte) []byte {
	n := int(f.bytes(1)[0])
	if n >= hexKey {
		key = hex.AppendEncode(key, f.bytes((n-hexKey)/2))
		f.require(len(key) > 0 && len(key) <= index.MaxKeyLen)
		return key
	}
	key = append(key, f.bytes(n)...)
	f.require(index.ValidKey(key, index.MaxKeyLen))
	return key
}

func (f *fields) contents(c *index.Contents) {
	anyPacked := false
	for i := 0; i < len(c.Values) && !f.bad; i++ {
		n := f.uvarint(index.MaxValueSize<<2 | 3)
		switch size := int32(n >> 2); n & 3 {
		case inFile:
			c.Values[i] = index.Summed(size, f.uint32())
		case inFileUnsummed:
			c.Values[i] = index.Unsummed(size)
		case inSegment:
			c.Values[i], anyPacked = index.Packed(size, f.uint32()), true
			f.require(size <= index.MaxPackedSize)
		default:
			f.bad = true
		}
	}
	c.Extent = f.extent()
	c.Committed = int64(binary.LittleEndian.Uint64(f.bytes(8)))
	c.Expires = int64(f.uvarint(math.MaxInt64))
	f.require(anyPacked == (c.Extent.Segment != 0) && c.Committed >= 0)
}
