package memtable

import (
	"encoding/binary"
	"iter"

	"github.com/larder/larder/internal/table"
)

// An Op sets or deletes a key. Journals and memtables hold it as
//
//	uvarint(len(key)) uvarint(len(value)+1, or 0 for a tombstone) key value
//
// A batch is a series of encoded ops.
type Op struct {
	Key, Value []byte
	Tombstone  bool
}

// Append appends the encoding of o to dst.
func (o Op) Append(dst []byte) []byte {
	code := uint64(len(o.Value)) + 1
	if o.Tombstone {
		code = 0
	}
	dst = binary.AppendUvarint(binary.AppendUvarint(dst, uint64(len(o.Key))), code)
	return append(append(dst, o.Key...), o.Value...)
}

// Parse returns the op that data begins with and its size, which is 0 if there
// is none. The op is part of data.
func Parse(data []byte) (o Op, size int) {
	// Most lengths take one byte, and this spares them the loops of Uvarint.
	if len(data) >= 2 && data[0]|data[1] < 0x80 {
		value := 2 + int(data[0])
		size = value + max(int(data[1]), 1) - 1
		if size > len(data) {
			return Op{}, 0
		}
		return Op{data[2:value], data[value:size], data[1] == 0}, size
	}
	keyLen, n := binary.Uvarint(data)
	if n <= 0 {
		return Op{}, 0
	}
	code, m := binary.Uvarint(data[n:])
	if m <= 0 {
		return Op{}, 0
	}
	rest, valueLen := data[n+m:], max(code, 1)-1
	if keyLen > uint64(len(rest)) || valueLen > uint64(len(rest))-keyLen {
		return Op{}, 0
	}
	return Op{rest[:keyLen], rest[keyLen : keyLen+valueLen], code == 0}, n + m + int(keyLen+valueLen)
}

// Valid reports whether batch consists of whole ops that fit schema.
func Valid(batch []byte, schema *table.Schema) bool {
	fits := func(data []byte, width int) bool { return width == table.Variable || width == len(data) }
	for len(batch) > 0 {
		o, size := Parse(batch)
		if size == 0 || !fits(o.Key, schema.KeyWidth) || !o.Tombstone && !fits(o.Value, schema.ValueWidth) {
			return false
		}
		batch = batch[size:]
	}
	return true
}

// Ops yields the ops of a valid batch.
func Ops(batch []byte) iter.Seq[Op] {
	return func(yield func(Op) bool) {
		for rest := batch; len(rest) > 0; {
			o, size := Parse(rest)
			if !yield(o) {
				return
			}
			rest = rest[size:]
		}
	}
}
