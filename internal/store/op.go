package store

import (
	"encoding/binary"

	"github.com/larder/larder/internal/table"
)

// An op sets or deletes a key. Journals and memtables hold it as
//
//	uvarint(len(key)) uvarint(len(value)+1, or 0 to delete) key value
type op struct {
	key, value []byte
	dead       bool
}

func (o op) appendTo(dst []byte) []byte {
	code := uint64(len(o.value)) + 1
	if o.dead {
		code = 0
	}
	dst = binary.AppendUvarint(binary.AppendUvarint(dst, uint64(len(o.key))), code)
	return append(append(dst, o.key...), o.value...)
}

// parseOp returns the op that data begins with and its size, which is 0 if
// there is none.
func parseOp(data []byte) (o op, size int) {
	keyLen, n := binary.Uvarint(data)
	if n <= 0 {
		return op{}, 0
	}
	code, m := binary.Uvarint(data[n:])
	if m <= 0 {
		return op{}, 0
	}
	rest, valueLen := data[n+m:], max(code, 1)-1
	if keyLen > uint64(len(rest)) || valueLen > uint64(len(rest))-keyLen {
		return op{}, 0
	}
	return op{rest[:keyLen], rest[keyLen : keyLen+valueLen], code == 0}, n + m + int(keyLen+valueLen)
}

// validBatch reports whether batch consists of whole ops that fit schema.
func validBatch(batch []byte, schema *table.Schema) bool {
	fits := func(data []byte, width int) bool { return width == table.Variable || width == len(data) }
	for len(batch) > 0 {
		o, size := parseOp(batch)
		if size == 0 || !fits(o.key, schema.KeyWidth) || !o.dead && !fits(o.value, schema.ValueWidth) {
			return false
		}
		batch = batch[size:]
	}
	return true
}
