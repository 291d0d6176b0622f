package lrudisk_test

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

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/lrudisk"
)

func TestBadOptionsNameTheirField(t *testing.T) {
	for field, cases := range map[string][]lrudisk.Options{
		"MaxBytes":   {{}, {MaxBytes: -1}},
		"ValueCount": {{MaxBytes: 1, ValueCount: -1}, {MaxBytes: 1, ValueCount: 1025}},
		"AppVersion": {{MaxBytes: 1, AppVersion: -1}},
		"MaxEntries": {{MaxBytes: 1, MaxEntries: -1}},
		"TTL":        {{MaxBytes: 1, TTL: -1}},
		"BlockSize":  {{MaxBytes: 1, BlockSize: -1}, {MaxBytes: 1, BlockSize: 2}, {MaxBytes: math.MaxInt64, BlockSize: math.MaxInt64}},
	} {
		for _, opts := range cases {
			dir := filepath.Join(t.TempDir(), "cache")
			_, err := lrudisk.Open(dir, opts)
			check.Is(t, err, lrudisk.ErrInvalid)
			if !strings.Contains(err.Error(), "Options."+field) {
				t.Errorf("%q does not name %s", err, field)
			}
			check.Is(t, errOf(os.Stat(dir)), fs.ErrNotExist)
		}
	}
	check.Is(t, errOf(lrudisk.Open("", pairs())), lrudisk.ErrInvalid)
}

func TestErrorsSayWhere(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		_, err := newRig(t, pairs()).Get("k")
		check.Is(t, err, fs.ErrNotExist)
		check.Equal(t, "message", err.Error(), `lrudisk: get "k": not found`)
	})
}

func TestRelativeDirectorySurvivesChdir(t *testing.T) {
	parent := t.TempDir()
	t.Chdir(parent)
	r := openRig(t, "cache", pairs())
	t.Chdir(t.TempDir())
	r.put("k", "A", "B")
	check.Equal(t, "file", string(check.Must(os.ReadFile(filepath.Join(parent, "cache", "k.0")))), "A")
	check.OK(t, r.Close())
}

func TestSetNeedsExactlyTheValues(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		check.Is(t, r.Set("k", nil), lrudisk.ErrIncomplete)
		check.Is(t, r.Set("k", nil), lrudisk.ErrInvalid)
		check.Is(t, r.Set("k", nil, nil, nil), lrudisk.ErrInvalid)
		r.wantRecords()
	})
}

func TestBlockSizeRoundsEachFile(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, lrudisk.Options{MaxBytes: 40, ValueCount: 2, BlockSize: 10})
		r.put("a", "1", "")
		r.put("b", "1234567890", "12345678901")
		check.Equal(t, "size", r.Size(), 40)
		r = r.reopen()
		r.put("c", "1", "")
		r.wantKeys("b", "c")
		check.Is(t, r.Set("d", make([]byte, 31), make([]byte, 1)), lrudisk.ErrTooLarge)
	})
}

func TestKeysAllowsChangesInTheLoop(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		for _, key := range []string{"a", "b", "c"} {
			r.put(key, "1", "2")
		}
		var seen []string
		for key := range r.Keys() {
			seen = append(seen, key)
			if key == "b" {
				break
			}
			check.OK(t, r.Remove(key))
			r.put(key+key, "1", "2")
		}
		check.Equal(t, "keys seen", seen, []string{"a", "b"})
		r.wantKeys("b", "c", "aa")
	})
}

func TestPathTakesAnotherProgramsFile(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		opts := limited(100)
		opts.Sync = true
		r := newRig(t, opts)
		e := r.begin("k", "A", "replaced")
		check.OK(t, os.WriteFile(check.Must(e.Path(1)), []byte("external"), 0o444))
		check.OK(t, e.Commit())
		r.want("k", "A", "external")

		e = r.begin("k")
		check.OK(t, os.WriteFile(check.Must(e.Path(0)), make([]byte, 100), 0o666))
		check.Is(t, e.Commit(), lrudisk.ErrTooLarge)
		e = r.begin("k")
		check.OK(t, os.Mkdir(check.Must(e.Path(0)), 0o777))
		check.Is(t, e.Commit(), lrudisk.ErrNotAFile)
		e = r.begin("new", "A")
		check.Must(e.Path(1))
		check.Is(t, e.Commit(), lrudisk.ErrIncomplete)
		check.Equal(t, "contents", r.contents(), map[string][]string{"k": {"A", "external"}})

		if !isPacked(t) {
			check.OK(t, os.Chmod(filepath.Join(r.path, "k.1"), 0o666))
		}
		r.overwrite("external", "EXTERNAL")
		check.Is(t, errOf(fetch(r.Cache, "k")), lrudisk.ErrCorrupt)
	})
}

func TestValueSizeLimit(t *testing.T) {
	c := check.Must(lrudisk.Open(t.TempDir(), lrudisk.Options{MaxBytes: math.MaxInt64}))
	defer func() { check.OK(t, c.Close()) }()

	e := check.Must(c.Edit("k"))
	path := check.Must(e.Path(0))
	check.OK(t, os.WriteFile(path, nil, 0o666))
	check.OK(t, os.Truncate(path, math.MaxInt32+1))
	check.Is(t, e.Commit(), lrudisk.ErrTooLarge)

	e = check.Must(c.Edit("k"))
	w := check.Must(e.Writer(0))
	e.PretendWritten(0, math.MaxInt32-1) // the benchmark streams them all
	check.Must(w.Write([]byte{0}))
	check.OK(t, e.Fault())
	check.Must(w.Write([]byte{0}))
	check.Is(t, e.Commit(), lrudisk.ErrTooLarge)
}

func TestStreamsAreSoundReaders(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, lrudisk.Options{MaxBytes: 1 << 20})
		for _, size := range []int{0, 1, verify.Tail, verify.Tail + 1, 3 * verify.Tail} {
			content := bytes.Repeat([]byte("0123456"), size)[:size]
			check.OK(t, r.Set("k", content))
			s := r.hit("k")
			check.Must(s.File(0).Seek(1, io.SeekStart))
			check.OK(t, iotest.TestReader(s.Reader(0), content))
			check.OK(t, iotest.TestReader(s.ReadSeeker(0), content))
			check.Equal(t, "bytes", check.Must(s.Bytes(0)), content)
		}
		big := bytes.Repeat([]byte("0123456"), 50_000)
		check.OK(t, r.Set("k", big))
		if !bytes.Equal(check.Must(r.hit("k").Bytes(0)), big) {
			t.Error("a large value came back changed")
		}
	})
}

func TestEveryWayOfReadingSeesDamage(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		content := `"` + strings.Repeat("a", 3*verify.Tail) + `"` + "\n\n"
		for name, read := range map[string]func(*lrudisk.Snapshot) error{
			"Bytes":      func(s *lrudisk.Snapshot) error { return errOf(s.Bytes(0)) },
			"ReadAll":    func(s *lrudisk.Snapshot) error { return errOf(io.ReadAll(s.Reader(0))) },
			"ReadSeeker": func(s *lrudisk.Snapshot) error { return errOf(s.ReadSeeker(0).Read(make([]byte, 1))) },
			"ReadFull":   func(s *lrudisk.Snapshot) error { return errOf(io.ReadFull(s.Reader(0), make([]byte, s.Size(0)))) },
			"Decoder": func(s *lrudisk.Snapshot) error {
				return json.NewDecoder(iotest.OneByteReader(s.Reader(0))).Decode(new(string))
			},
		} {
			for _, damaged := range []string{strings.Replace(content, "a", "b", 1), content[:1000]} {
				t.Run(name, func(t *testing.T) {
					r := newRig(t, lrudisk.Options{MaxBytes: 1 << 20})
					r.put("k", content)
					s := r.hit("k")
					r.overwrite(content, damaged)
					check.Is(t, read(s), lrudisk.ErrCorrupt)
					check.Is(t, read(s), lrudisk.ErrCorrupt)
					r.wantFiles()
				})
			}
		}
	})
}

func TestDamagedSnapshotSparesANewerCommit(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	r.write("k.0", "X")
	s := r.hit("k")
	r.put("k", "C", "D")
	check.Is(t, errOf(s.Bytes(0)), lrudisk.ErrCorrupt)
	r.want("k", "C", "D")
}

func TestSnapshotRefusesBadIndexesAndLateReads(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "A", "B")
		s := r.hit("k")
		for _, i := range []int{-1, 2} {
			check.Is(t, errOf(s.Bytes(i)), lrudisk.ErrInvalid)
			check.Is(t, errOf(io.ReadAll(s.Reader(i))), lrudisk.ErrInvalid)
			check.Is(t, errOf(io.ReadAll(s.ReadSeeker(i))), lrudisk.ErrInvalid)
			if s.File(i) != nil || s.Size(i) != -1 {
				t.Errorf("value %d has a file or a size", i)
			}
		}
		check.OK(t, s.File(0).Close())
		check.OK(t, s.Close())
		check.OK(t, s.Close())
		check.Is(t, errOf(s.Bytes(1)), lrudisk.ErrClosed)
		check.Is(t, errOf(io.ReadAll(s.Reader(1))), lrudisk.ErrClosed)
		check.Is(t, errOf(io.ReadAll(s.ReadSeeker(1))), lrudisk.ErrClosed)
		r.want("k", "A", "B")
	})
}

func TestCallsAllocateLittle(t *testing.T) {
	c := check.Must(lrudisk.Open(t.TempDir(), lrudisk.Options{MaxBytes: 1 << 20}))
	defer func() { check.OK(t, c.Close()) }()
	content := make([]byte, 4096)
	check.OK(t, c.Set("k", content))
	check.OK(t, c.Flush())
	for name, want := range map[string]struct {
		most float64
		call func()
	}{
		"miss": {1, func() { _, _ = c.Get("absent") }},
		"hit": {8, func() {
			s := check.Must(c.Get("k"))
			check.Must(io.ReadFull(s.Reader(0), content))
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
	var during lrudisk.Stats
	r.fs.SetHook(func(op faultfs.Op, _ string) error {
		if op == faultfs.Open {
			during = r.Stats()
		}
		return nil
	})
	r.wantMiss("k")
	check.Equal(t, "hits during and after", []int64{during.Hits, r.Stats().Hits}, []int64{0, 0})
}

func TestPathLeftUnwrittenMixesNothing(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "old head", "old body")
		e := r.begin("k", "new head")
		check.Must(e.Path(1))
		check.Is(t, e.Commit(), lrudisk.ErrIncomplete)
		check.Equal(t, "contents", r.contents(), map[string][]string{"k": {"old head", "old body"}})
	})
}
