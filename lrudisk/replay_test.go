package lrudisk

import (
	"bytes"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/google/go-cmp/cmp"
)

// usable returns the entries that Open would keep or verify, and their values.
func usable(r *replay) map[string][]value {
	entries := make(map[string][]value)
	for key := range r.index.oldestFirst() {
		if id := r.index.find(key); r.hasValues(id) {
			entries[key] = slices.Clone(r.index.values(id))
		}
	}
	return entries
}

func replayBytes(t testing.TB, journal []byte) *replay {
	opts := must(pairs().resolved())
	r, err := replayJournal(bytes.NewReader(journal), &opts)
	ok(t, err)
	return r
}

// Whichever byte is hit, at most one entry is lost and none loses its checksums.
func TestDamagedByteCostsAtMostOneEntry(t *testing.T) {
	r := newRig(t, pairs())
	for _, key := range []string{"b", "c", "d"} { // one bit apart
		r.put(key, key, key+key)
	}
	ok(t, forceRebuild(r.Cache))
	e := r.begin("e", "1", "2")
	r.put("c", "x", "yy")
	ok(t, e.Commit())
	ok(t, r.begin("d", "3").Abort())
	r.hit("b")
	journal := []byte(r.file(journalName))
	want := usable(replayBytes(t, journal))

	for at := len(pairHeader); at < len(journal); at++ {
		for _, b := range []byte{journal[at] ^ 1, journal[at] ^ 0x20, '\n'} {
			damaged := slices.Clone(journal)
			damaged[at] = b
			got, lost := usable(replayBytes(t, damaged)), 0
			for key := range want {
				if !slices.Equal(got[key], want[key]) {
					lost++
				}
				if !allSummed(got[key]) {
					t.Errorf("%s has no checksums after %q", key, damaged[max(0, at-40):at+1])
				}
			}
			if lost > 1 {
				t.Errorf("%d entries lost after %q", lost, damaged[max(0, at-40):at+1])
			}
		}
	}
}

func TestDamagedLineOnDisk(t *testing.T) {
	for _, source := range []string{"../testdata/disklrucache/rebuilt", "../testdata/disklrucache/removals", goldenDir} {
		want := openRig(t, copyDir(t, source), pairs()).contents()
		journal := must(os.ReadFile(filepath.Join(source, journalName)))
		for at := len(pairHeader); at < len(journal); at++ {
			if journal[at] != '\n' {
				continue
			}
			dir, damaged := copyDir(t, source), slices.Clone(journal)
			damaged[at-1], damaged[at] = '?', '?' // which also joins two lines
			writeFiles(t, dir, map[string]string{journalName: string(damaged)})
			got := openRig(t, dir, pairs()).contents()
			for key, values := range got {
				equal(t, key, values, want[key])
			}
			if len(got) < len(want)-1 {
				t.Errorf("%s: only %v are left after damage at byte %d", source, slices.Sorted(maps.Keys(got)), at)
			}
		}
	}
}

func TestJournalKeysNeverLeaveTheDirectory(t *testing.T) {
	parent := t.TempDir()
	outside := map[string]string{"x.0": "A", "x.1": "B", "cache/UP.0": "C", "cache/UP.1": "D"}
	writeFiles(t, parent, outside)
	writeFiles(t, parent, map[string]string{"cache/journal": pairHeader + "CLEAN ../x 1 1\nDIRTY ../x\nCLEAN UP 1 1\n" +
		string(appendSum(nil, "../x", make([]value, 2)))})
	r := openRig(t, filepath.Join(parent, "cache"), limited(1))
	r.wantKeys()
	for name, content := range outside {
		equal(t, name, r.file("../"+name), content)
	}
}

func TestLaterCleanFromJavaVoidsTheChecksums(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	ok(t, r.Close())
	r.write("k.0", "C")
	r.write(journalName, r.file(journalName)+"DIRTY k\nCLEAN k 1 1\nREAD unknown\n")
	equal(t, "contents", r.reopen().contents(), map[string][]string{"k": {"C", "B"}})
}

func TestWidestRecordFitsALine(t *testing.T) {
	values := slices.Repeat([]value{{maxValueSize, 1, true}}, maxValueCount)
	if n := len(appendSum(nil, strings.Repeat("k", maxLongKey), values)); n > maxLine {
		t.Errorf("a sum mark can take %d bytes", n)
	}
}

// Any journal gives a sound index, which reads the same once written out.
func FuzzJournal(f *testing.F) {
	for _, path := range append(must(filepath.Glob("../testdata/disklrucache/r*/journal")), filepath.Join(goldenDir, journalName)) {
		f.Add(must(os.ReadFile(path)))
	}
	f.Add([]byte("\xff\xfel\x00"))
	f.Add([]byte("\ufeff" + pairHeader + "CLEAN a +1 02 \r\nxREAD a\n\x00\x00"))
	f.Fuzz(func(t *testing.T, journal []byte) {
		first := replayBytes(t, journal)
		rewritten, size, count := []byte(pairHeader), int64(0), 0
		for key := range first.index.oldestFirst() {
			id := first.index.find(key)
			values := first.index.values(id)
			if id == 0 || !validKey(key, maxLongKey) || values[0].size < 0 || values[1].size < 0 {
				t.Fatalf("bad entry %q: %v", key, values)
			}
			size, count = size+first.index.cost(values), count+1
			if first.hasValues(id) {
				rewritten = appendEntry(rewritten, key, values)
			}
		}
		equal(t, "size and count", []int64{first.index.size, int64(first.index.len)}, []int64{size, int64(count)})
		second := replayBytes(t, rewritten)
		if diff := cmp.Diff(usable(first), usable(second), cmp.AllowUnexported(value{})); diff != "" || second.irregular {
			t.Fatalf("rewritten journal differs (irregular: %v):\n%s", second.irregular, diff)
		}
	})
}

func TestDamagedFirstLineCostsNothing(t *testing.T) {
	rest := strings.TrimPrefix(pairHeader, magic) + "CLEAN k 1 1\n"
	for _, first := range []string{"libcore.io.DiskLruCachf", "ï»¿" + magic, "# a note\n" + magic} {
		r := rigOf(t, pairs(), map[string]string{journalName: first + rest, "k.0": "A", "k.1": "B"})
		r.wantRecords("CLEAN k 1 1")
		r.want("k", "A", "B")
	}
}

func TestReplayCrossesBatches(t *testing.T) {
	journal, want := []byte(pairHeader), make(map[string][]value)
	for i := range int32(batchSize) {
		key := strconv.Itoa(int(i % 1500))
		want[key] = []value{{i, uint32(i) + 1, true}, {i + 2, uint32(i) + 3, true}}
		journal = appendRecord(appendEntry(appendEdit(journal, key), key, want[key]), readPrefix, key)
	}
	r := replayBytes(t, journal)
	if !maps.EqualFunc(usable(r), want, slices.Equal) || r.irregular || r.records != 2*batchSize {
		t.Errorf("got %d entries from %d records (irregular: %v), or other values", r.index.len, r.records, r.irregular)
	}

	opts := pairs()
	cut := io.MultiReader(bytes.NewReader(journal), iotest.ErrReader(io.ErrUnexpectedEOF))
	wantErr(t, errOf(replayJournal(cut, &opts)), io.ErrUnexpectedEOF)
}
