package journal

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/pipeline"
)

var pairs = Config{AppVersion: 100, ValueCount: 2, BlockSize: 1}

const pairHeader = magic + "\n1\n100\n2\n\n"

func replayBytes(journal []byte) *State { return check.Must(Replay(bytes.NewReader(journal), pairs)) }

// usable returns the entries that Open would keep or verify, and their values.
func usable(s *State) map[string][]index.Value {
	entries := make(map[string][]index.Value)
	for id := range s.Index.OldestFirst() {
		entries[s.Index.Key(id)] = slices.Clone(s.Index.Values(id))
	}
	for _, u := range s.Unfinished {
		if u.Old == nil && u.New == nil {
			delete(entries, s.Index.Key(u.ID))
		}
	}
	return entries
}

func pair(a, b string) *index.Contents {
	value := func(s string) index.Value { return index.Summed(int32(len(s)), index.ExtendSum(0, []byte(s))) }
	return &index.Contents{Values: []index.Value{value(a), value(b)}, Committed: 1 << 60, Expires: int64(len(b) - 1)}
}

// Whichever byte is hit, at most one entry is lost and none loses its checksums.
func TestDamagedByteCostsAtMostOneEntry(t *testing.T) {
	journal := []byte(pairHeader)
	for _, key := range []string{"b", "c", "d"} { // one bit apart
		journal = appendEntry(journal, key, pair(key, key+key))
	}
	journal = appendEdit(journal, "e")
	journal = appendEntry(appendEdit(journal, "c"), "c", pair("x", "yy"))
	journal = appendEntry(journal, "e", pair("1", "2"))
	journal = appendEntry(appendEdit(journal, "d"), "d", pair("d", "dd"))
	journal = appendRecord(journal, readPrefix, "b")
	testDamagedBytes(t, journal)
	testDamagedBytes(t, check.Must(os.ReadFile("../../../testdata/lrudisk/v2/cache/journal")))
}

func testDamagedBytes(t *testing.T, journal []byte) {
	want := usable(replayBytes(journal))

	for at := len(pairHeader); at < len(journal); at++ {
		for _, b := range []byte{journal[at] ^ 1, journal[at] ^ 0x20, '\n'} {
			damaged := slices.Clone(journal)
			damaged[at] = b
			got, lost := usable(replayBytes(damaged)), 0
			for key := range want {
				if !slices.Equal(got[key], want[key]) {
					lost++
				}
				if index.AllSummed(want[key]) && !index.AllSummed(got[key]) {
					t.Errorf("%s has no checksums after %q", key, damaged[max(0, at-40):at+1])
				}
			}
			if lost > 1 {
				t.Errorf("%d entries lost after %q", lost, damaged[max(0, at-40):at+1])
			}
		}
	}
}

func TestDamageNeverMakesAnEntryLastLonger(t *testing.T) {
	c := pair("a", "b")
	c.Expires = 1 << 61
	journal := appendEntry([]byte(pairHeader), "k", c)
	for at := len(pairHeader); at < len(journal); at++ {
		damaged := slices.Clone(journal)
		damaged[at] ^= 1
		s := replayBytes(damaged)
		if got := s.Index.Contents(s.Index.Find("k")).Expires; usable(s)["k"] != nil && (got == 0 || got > c.Expires) {
			t.Errorf("it expires at %d after %q", got, damaged[:at+1])
		}
	}
}

func TestKeyThatLooksLikeATimeMarkSurvivesAnUnfinishedEdit(t *testing.T) {
	c := pair("a", "b")
	for _, key := range []string{"t1-", strings.TrimSpace(string(appendTimes(nil, c)[len(editPrefix):]))} {
		journal := appendEdit(appendEntry([]byte(pairHeader), key, c), key)
		check.Equal(t, "entries", usable(replayBytes(journal)), map[string][]index.Value{key: c.Values})
	}
}

func TestWidestRecordFitsALine(t *testing.T) {
	values := slices.Repeat([]index.Value{index.Summed(index.MaxValueSize, 1)}, index.MaxValueCount)
	if n := len(appendSum(nil, strings.Repeat("k", index.MaxKeyLen), &index.Contents{Values: values, Committed: 1, Expires: 1})); n > maxLine {
		t.Errorf("a sum mark can take %d bytes", n)
	}
}

// Any journal gives a sound index, which reads the same once written out.
func FuzzJournal(f *testing.F) {
	for _, pattern := range []string{"disklrucache/r*", "lrudisk/v*/*"} {
		for _, path := range check.Must(filepath.Glob("../../../testdata/" + pattern + "/journal")) {
			f.Add(check.Must(os.ReadFile(path)))
		}
	}
	f.Add([]byte("\xff\xfel\x00"))
	f.Add([]byte("\ufeff" + pairHeader + "CLEAN a +1 02 \r\nxREAD a\n\x00\x00"))
	f.Fuzz(func(t *testing.T, journal []byte) {
		first := replayBytes(journal)
		x, kept := first.Index, usable(first)
		rewritten, size, count := []byte(pairHeader), int64(0), 0
		for id := range x.OldestFirst() {
			key, values := x.Key(id), x.Values(id)
			if x.Find(key) != id || !index.ValidKey(key, index.MaxKeyLen) || values[0].Size() < 0 || values[1].Size() < 0 {
				t.Fatalf("bad entry %q: %v", key, values)
			}
			size, count = size+x.Cost(values), count+1
			if kept[key] != nil {
				rewritten = appendEntry(rewritten, key, new(x.Contents(id)))
			}
		}
		check.Equal(t, "size and count", []int64{x.Size(), int64(x.Len())}, []int64{size, int64(count)})
		second := replayBytes(rewritten)
		check.Equal(t, "rewritten journal", usable(second), kept)
		check.Equal(t, "irregular", second.Irregular, false)
	})
}

func TestReplayCrossesBatches(t *testing.T) {
	journal, want := []byte(pairHeader), make(map[string][]index.Value)
	for i := range int32(pipeline.BatchSize) {
		key := strconv.Itoa(int(i % 1500))
		want[key] = []index.Value{index.Summed(i, uint32(i)+1), index.Summed(i+2, uint32(i)+3)}
		journal = appendRecord(appendEntry(appendEdit(journal, key), key, &index.Contents{Values: want[key]}), readPrefix, key)
	}
	s := replayBytes(journal)
	if !maps.EqualFunc(usable(s), want, slices.Equal) || s.Irregular || s.records != 2*pipeline.BatchSize {
		t.Errorf("got %d entries from %d records (irregular: %v), or other values", s.Index.Len(), s.records, s.Irregular)
	}

	_, err := replayText(io.MultiReader(bytes.NewReader(journal), iotest.ErrReader(io.ErrUnexpectedEOF)), pairs)
	check.Is(t, err, io.ErrUnexpectedEOF)
}

func BenchmarkReplay(b *testing.B) {
	journal, values := []byte(pairHeader), []index.Value{index.Summed(300, 1), index.Summed(4096, 2)}
	for i := range 1_000_000 {
		key := fmt.Sprintf("%032x", i)
		journal = appendEntry(appendEdit(journal, key), key, &index.Contents{Values: values, Committed: 1 << 60})
	}
	b.SetBytes(int64(len(journal)))
	for b.Loop() {
		replayBytes(journal)
	}
}
