package segment

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk/internal/index"
)

const testSize = 1 << 16 // of the segments here

// encode returns the record of a commit at the start of segment 1, and sets c.Extent.
func encode(key string, c *index.Contents, packed ...[]byte) []byte {
	g := gap{back: testSize}
	return g.place(1, appendDescription(nil, key, c), c, packed)
}

func withPacked(data []byte) *index.Contents {
	values := []index.Value{index.Summed(index.MaxValueSize, 7), index.Packed(int32(len(data)), index.ExtendSum(0, data))}
	return &index.Contents{Values: values, Version: index.MaxVersion, Committed: math.MaxInt64, Expires: int64(len(data))}
}

func scanAll(file []byte) (records []Record, sizes []int64) {
	in := scanner{record: Record{Contents: index.Contents{Values: make([]index.Value, 2)}}}
	check.Must(in.scan(bytes.NewReader(file), 1, int64(len(file)), func(r *Record, size int64) {
		records, sizes = append(records, Record{slices.Clone(r.Key), r.Clone(nil)}), append(sizes, size)
	}))
	return records, sizes
}

func TestRecordsReadBack(t *testing.T) {
	keys := []string{"0", "00", "0f0", "-", "---", "zzzz", "0g", index.KeyAlphabet, strings.Repeat("f", index.MaxKeyLen), strings.Repeat("-", index.MaxKeyLen)}
	for _, key := range keys {
		for _, size := range []int{0, 1, maxInline, maxInline + 1, index.MaxPackedSize} {
			data := bytes.Repeat([]byte{'v'}, size)
			c, file := withPacked(data), make([]byte, testSize)
			copy(file, encode(key, c, data))
			records, sizes := scanAll(file)
			check.Equal(t, "records", len(records), 1)
			check.Equal(t, "key", string(records[0].Key), key)
			check.Equal(t, "contents", records[0].Contents, *c)
			check.Equal(t, "size", sizes[0], Size(key, c))
		}
	}
}

func TestWidestRecordFits(t *testing.T) {
	data := make([]byte, maxInline)
	c := withPacked(data)
	c.Values = append(slices.Repeat(c.Values[:1], index.MaxValueCount-1), c.Values[1])
	if n := len(encode(strings.Repeat("k", index.MaxKeyLen), c, data)); n > maxRecord {
		t.Errorf("a record can take %d bytes", n)
	}
}

// Any segment gives sound records, which read the same once written out. A fuzzer cannot
// guess a CRC, so each piece of its input gets a right one.
func FuzzSegment(f *testing.F) {
	for _, size := range []int{0, 5, maxInline + 1} {
		record := encode("key-00ff"[size%3*2:], withPacked(make([]byte, size)), make([]byte, size))
		f.Add(slices.Concat(record[:len(record)-crcSize], []byte("|junk")))
	}
	f.Fuzz(func(t *testing.T, pieces []byte) {
		var file []byte
		for piece := range bytes.SplitSeq(pieces, []byte("|")) {
			sum := recordSum(1, int64(len(file)), piece)
			file = binary.LittleEndian.AppendUint32(append(file, piece...), sum)
		}
		file = append(file, make([]byte, max(testSize-len(file), 0))...)
		records, _ := scanAll(file)
		for _, r := range records {
			if !index.ValidKey(r.Key, index.MaxKeyLen) || r.Offset(0)+r.PackedSize() > int64(len(file)) || r.Committed < 0 || r.Expires < 0 {
				t.Fatalf("bad record %q: %v", r.Key, r.Contents)
			}
			rewritten := make([]byte, 2*testSize)
			copy(rewritten, encode(string(r.Key), &r.Contents, file[r.Offset(0):][:r.PackedSize()]))
			if again, _ := scanAll(rewritten); len(again) > 0 || r.PackedSize() < testSize/2 {
				check.Equal(t, "contents", again[0].Contents, r.Contents)
			}
		}
	})
}
