package lrudisk

import (
	"bytes"
	"encoding/json"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/larder/larder/internal/vfs/faultfs"
)

func TestBadOptionsNameTheirField(t *testing.T) {
	for field, cases := range map[string][]Options{
		"MaxBytes":   {{}, {MaxBytes: -1}},
		"ValueCount": {{MaxBytes: 1, ValueCount: -1}, {MaxBytes: 1, ValueCount: maxValueCount + 1}},
		"AppVersion": {{MaxBytes: 1, AppVersion: -1}},
		"MaxEntries": {{MaxBytes: 1, MaxEntries: -1}},
		"BlockSize":  {{MaxBytes: 1, BlockSize: -1}, {MaxBytes: 1, BlockSize: 2}, {MaxBytes: math.MaxInt64, BlockSize: math.MaxInt64}},
	} {
		for _, opts := range cases {
			dir := filepath.Join(t.TempDir(), "cache")
			_, err := Open(dir, opts)
			if wantErr(t, err, ErrInvalid); !strings.Contains(err.Error(), "Options."+field) {
				t.Errorf("%q does not name %s", err, field)
			}
			wantErr(t, errOf(os.Stat(dir)), fs.ErrNotExist)
		}
	}
	wantErr(t, errOf(Open("", pairs())), ErrInvalid)
}

func TestErrorsSayWhere(t *testing.T) {
	_, err := newRig(t, pairs()).Get("k")
	wantErr(t, err, fs.ErrNotExist)
	equal(t, "message", err.Error(), `lrudisk: get "k": not found`)
}

func TestRelativeDirectorySurvivesChdir(t *testing.T) {
	parent := t.TempDir()
	t.Chdir(parent)
	r := openRig(t, "cache", pairs())
	t.Chdir(t.TempDir())
	r.put("k", "A", "B")
	equal(t, "file", string(must(os.ReadFile(filepath.Join(parent, "cache", "k.0")))), "A")
	ok(t, r.Close())
}

func TestSetNeedsExactlyTheValues(t *testing.T) {
	r := newRig(t, pairs())
	wantErr(t, r.Set("k", nil), ErrIncomplete)
	wantErr(t, r.Set("k", nil), ErrInvalid)
	wantErr(t, r.Set("k", nil, nil, nil), ErrInvalid)
	r.wantRecords()
}

func TestBlockSizeRoundsEachFile(t *testing.T) {
	r := newRig(t, Options{MaxBytes: 40, ValueCount: 2, BlockSize: 10})
	r.put("a", "1", "")
	r.put("b", "1234567890", "12345678901")
	equal(t, "size", r.Size(), 40)
	r = r.reopen()
	r.put("c", "1", "")
	r.wantKeys("b", "c")
	wantErr(t, r.Set("d", make([]byte, 31), make([]byte, 1)), ErrTooLarge)
}

func TestKeysAllowsChangesInTheLoop(t *testing.T) {
	r := newRig(t, pairs())
	for _, key := range []string{"a", "b", "c"} {
		r.put(key, "1", "2")
	}
	var seen []string
	for key := range r.Keys() {
		if seen = append(seen, key); key == "b" {
			break
		}
		ok(t, r.Remove(key))
		r.put(key+key, "1", "2")
	}
	equal(t, "keys seen", seen, []string{"a", "b"})
	r.wantKeys("b", "c", "aa")
}

func TestPathTakesAnotherProgramsFile(t *testing.T) {
	opts := limited(100)
	opts.Sync = true
	r := newRig(t, opts)
	e := r.begin("k", "A", "replaced")
	ok(t, os.WriteFile(must(e.Path(1)), []byte("external"), 0o444))
	ok(t, e.Commit())
	r.want("k", "A", "external")

	e = r.begin("k")
	ok(t, os.WriteFile(must(e.Path(0)), make([]byte, 100), 0o666))
	wantErr(t, e.Commit(), ErrTooLarge)
	e = r.begin("k")
	ok(t, os.Mkdir(must(e.Path(0)), 0o777))
	wantErr(t, e.Commit(), errNotAFile)
	e = r.begin("new", "A")
	must(e.Path(1))
	wantErr(t, e.Commit(), ErrIncomplete)
	equal(t, "contents", r.contents(), map[string][]string{"k": {"A", "external"}})

	r.delete("k.1")
	r.write("k.1", "EXTERNAL")
	wantErr(t, errOf(fetch(r.Cache, "k")), ErrCorrupt)
}

func TestValueSizeLimit(t *testing.T) {
	c := must(Open(t.TempDir(), Options{MaxBytes: math.MaxInt64}))
	defer func() { ok(t, c.Close()) }()

	e := must(c.Edit("k"))
	path := must(e.Path(0))
	ok(t, os.WriteFile(path, nil, 0o666))
	ok(t, os.Truncate(path, maxValueSize+1))
	wantErr(t, e.Commit(), ErrTooLarge)

	e = must(c.Edit("k"))
	w := must(e.Writer(0))
	e.drafts[0].value.size = maxValueSize - 1 // the benchmark streams them all
	must(w.Write([]byte{0}))
	ok(t, e.fault)
	must(w.Write([]byte{0}))
	wantErr(t, e.Commit(), ErrTooLarge)
}

func TestStreamsAreSoundReaders(t *testing.T) {
	r := newRig(t, Options{MaxBytes: 1 << 20})
	for _, size := range []int{0, 1, tailSize, tailSize + 1, 2000} {
		content := bytes.Repeat([]byte("0123456"), size)[:size]
		ok(t, r.Set("k", content))
		s := r.hit("k")
		must(s.File(0).Seek(1, io.SeekStart))
		ok(t, iotest.TestReader(s.Reader(0), content))
		equal(t, "bytes", must(s.Bytes(0)), content)
	}
	large := bytes.Repeat([]byte("0123456"), readChunk/5)
	ok(t, r.Set("k", large))
	if !bytes.Equal(must(r.hit("k").Bytes(0)), large) {
		t.Error("a large value came back changed")
	}
}

func TestEveryWayOfReadingSeesDamage(t *testing.T) {
	content := `"` + strings.Repeat("a", 2000) + `"` + "\n\n"
	for name, read := range map[string]func(*Snapshot) error{
		"Bytes":    func(s *Snapshot) error { return errOf(s.Bytes(0)) },
		"ReadAll":  func(s *Snapshot) error { return errOf(io.ReadAll(s.Reader(0))) },
		"ReadFull": func(s *Snapshot) error { return errOf(io.ReadFull(s.Reader(0), make([]byte, s.Size(0)))) },
		"Decoder":  func(s *Snapshot) error { return json.NewDecoder(iotest.OneByteReader(s.Reader(0))).Decode(new(string)) },
	} {
		for _, damaged := range []string{strings.Replace(content, "a", "b", 1), content[:1000]} {
			t.Run(name, func(t *testing.T) {
				r := newRig(t, Options{MaxBytes: 1 << 20})
				r.put("k", content)
				s := r.hit("k")
				r.write("k.0", damaged)
				wantErr(t, read(s), ErrCorrupt)
				wantErr(t, read(s), ErrCorrupt)
				r.wantFiles()
			})
		}
	}
}

func TestDamagedSnapshotSparesANewerCommit(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	r.write("k.0", "X")
	s := r.hit("k")
	r.put("k", "C", "D")
	wantErr(t, errOf(s.Bytes(0)), ErrCorrupt)
	r.want("k", "C", "D")
}

func TestSnapshotMisuse(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	s := r.hit("k")
	for _, i := range []int{-1, 2} {
		wantErr(t, errOf(s.Bytes(i)), ErrInvalid)
		wantErr(t, errOf(io.ReadAll(s.Reader(i))), ErrInvalid)
		if s.File(i) != nil || s.Size(i) != -1 {
			t.Errorf("value %d has a file or a size", i)
		}
	}
	ok(t, s.File(0).Close())
	ok(t, s.Close())
	ok(t, s.Close())
	wantErr(t, errOf(s.Bytes(1)), ErrClosed)
	wantErr(t, errOf(io.ReadAll(s.Reader(1))), ErrClosed)
	r.want("k", "A", "B")
}

func TestAllocations(t *testing.T) {
	c := must(Open(t.TempDir(), Options{MaxBytes: 1 << 20}))
	defer func() { ok(t, c.Close()) }()
	content := make([]byte, 4096)
	ok(t, c.Set("k", content))
	ok(t, c.Flush())
	for name, want := range map[string]struct {
		most float64
		call func()
	}{
		"miss": {1, func() { _, _ = c.Get("absent") }},
		"hit": {8, func() {
			s := must(c.Get("k"))
			must(io.ReadFull(s.Reader(0), content))
			_ = s.Close()
		}},
		"set": {22, func() { _ = c.Set("k", content) }},
	} {
		if got := testing.AllocsPerRun(50, want.call); got > want.most && runtime.GOOS == "linux" {
			t.Errorf("a %s makes %v allocations, want at most %v", name, got, want.most)
		}
	}
}

// A collector takes a counter that falls for one that has been reset.
func TestHitsNeverFall(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	r.delete("k.1")
	var during Stats
	r.fs.SetHook(func(op faultfs.Op, _ string) error {
		if op == faultfs.Open {
			during = r.Stats()
		}
		return nil
	})
	r.wantMiss("k")
	equal(t, "hits during and after", []int64{during.Hits, r.Stats().Hits}, []int64{0, 0})
}

func TestPathLeftUnwrittenMixesNothing(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "old head", "old body")
	e := r.begin("k", "new head")
	must(e.Path(1))
	wantErr(t, e.Commit(), ErrIncomplete)
	equal(t, "contents", r.contents(), map[string][]string{"k": {"old head", "old body"}})
}
