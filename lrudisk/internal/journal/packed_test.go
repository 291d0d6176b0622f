package journal

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk/internal/index"
)

// packedSample has a record of every kind.
func packedSample() []byte {
	p := newPacker(pairs)
	at := func(offset uint32) *index.Contents {
		return &index.Contents{Values: []index.Value{index.Packed(3, offset), index.Unsummed(1 << 30)}, Extent: index.Extent{Segment: 1, Offset: offset}}
	}
	b := p.put(packedHeader(pairs), 1, "00ff", at(0))
	b = p.put(b, 2, "odd", at(3))
	b = p.put(b, 3, "evicted", at(6))
	b = p.obsolete(p.put(b, 1, "00ff", at(9)), 1, at(0).Extent)
	b = p.move(p.read(p.drop(b, 3), 2), 2, at(3).Extent, index.Extent{Segment: 2})
	return p.commit(p.erase(p.commit(b, "aborted", at(12)), "aborted"), "open", at(15))
}

func TestPackedRecordsReplay(t *testing.T) {
	s := replayBytes(append(packedSample(), make([]byte, 100)...))
	var got []string
	for id := range s.Index.OldestFirst() {
		got = append(got, fmt.Sprint(s.Index.Key(id), s.Index.Extent(id)))
	}
	check.Equal(t, "entries", got, []string{"00ff{1 9}", "odd{2 0}", "open{1 15}"})
	check.Equal(t, "unfinished", len(s.Unfinished), 1)
	check.Equal(t, "end", s.size, int64(len(packedSample())))
	check.Equal(t, "irregular", s.Irregular, false)
}

func TestPackedJournalOfAnotherVersionIsNotOurs(t *testing.T) {
	other, journal := Config{AppVersion: 101, ValueCount: 2}, packedSample()
	check.Equal(t, "header", check.Must(Replay(bytes.NewReader(journal), other)).Header, HeaderOther)
	clear(journal[:packedHeaderSize])
	check.Equal(t, "with no header", check.Must(Replay(bytes.NewReader(journal), other)).Header, HeaderMissing)
	check.Equal(t, "entries of ours with no header", replayBytes(journal).Index.Len(), 3)
}

func TestSparseIDsAreRenumbered(t *testing.T) {
	s := replayBytes(newPacker(pairs).put(packedHeader(pairs), 100_000, "k", pair("a", "b")))
	check.Equal(t, "ID", s.Index.Find("k"), 1)
	check.Equal(t, "irregular", s.Irregular, true)
}

func TestWidestPackedRecordFits(t *testing.T) {
	c := &index.Contents{Values: slices.Repeat([]index.Value{index.Summed(index.MaxValueSize, 1)}, index.MaxValueCount), Expires: math.MaxInt64}
	if n := len(packer(0).put(nil, index.MaxID, strings.Repeat("k", index.MaxKeyLen), c)); n > maxRecord {
		t.Errorf("a record can take %d bytes", n)
	}
}

// Any records give a sound index, which reads the same once written out. A fuzzer
// cannot guess a CRC, so each piece of its input gets a right one.
func FuzzPackedJournal(f *testing.F) {
	p, separator := newPacker(pairs), []byte("|")
	var seed []byte
	record := packedRecord{contents: index.Contents{Values: make([]index.Value, 2)}}
	for rest := packedSample()[packedHeaderSize:]; len(rest) > 0; {
		n := record.parse(rest, p)
		seed, rest = slices.Concat(seed, rest[:n-crcSize], separator), rest[n:]
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, pieces []byte) {
		journal := packedHeader(pairs)
		for piece := range bytes.SplitSeq(pieces, separator) {
			if id, _ := binary.Uvarint(piece[min(1, len(piece)):]); id > 1<<17 && kind(piece[0]) == kindPut {
				t.Skip("an index of that many entries takes too long")
			}
			journal = p.seal(append(journal, piece...), len(journal))
		}
		x := replayBytes(journal).Index
		rewritten, size := packedHeader(pairs), int64(0)
		for id := range x.OldestFirst() {
			c := x.Contents(id)
			if key := x.Key(id); x.Find(key) != id || !index.ValidKey(key, index.MaxKeyLen) || c.PackedSize() > 2*index.MaxPackedSize {
				t.Fatalf("bad entry %q: %v", key, c)
			}
			rewritten, size = p.put(rewritten, id, x.Key(id), &c), size+x.Cost(c.Values)
		}
		check.Equal(t, "size", x.Size(), size)
		y := replayBytes(rewritten).Index
		check.Equal(t, "entries", y.Len(), x.Len())
		for id := range x.OldestFirst() {
			check.Equal(t, "contents", y.Contents(y.Find(x.Key(id))), x.Contents(id))
		}
		check.Equal(t, "a new entry's ID is in use", x.Has(x.NextID()), false)
	})
}
