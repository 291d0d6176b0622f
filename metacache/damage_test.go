package metacache

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
)

// layered builds a cache with a token's file, a run and a journal, each of which
// overwrites and deletes keys of those beneath. It returns the content.
func layered(t *testing.T, dir string) map[int]string {
	c := textCache(t, dir)
	for key := range 12 {
		c.Set(key, "file")
	}
	c.Set(12, strings.Repeat("file", 12<<10)) // outweighs a journal
	check.OK(t, c.Flush())
	check.OK(t, c.Close())
	for key := range 6 {
		c.Set(key, "run")
	}
	c.Delete(6)
	for i := range 40 { // fills the journal, but not the run
		c.Set(0, strings.Repeat("x", 1000-i))
	}
	c.Set(0, "journal")
	c.Set(1, "journal")
	c.Delete(2)
	c.Delete(7)
	want := maps.Collect(c.All())
	check.OK(t, c.Close())
	names := fmt.Sprint(filepath.Glob(filepath.Join(dir, "test", ".*", "*")))
	if strings.Count(names, ".run") != 1 || strings.Count(names, ".journal") != 1 {
		t.Fatalf("want one run and one journal, have %s", names)
	}
	return want
}

// wantNoLie checks that c has nothing but entries of want, and that it warns
// once if any are missing.
func wantNoLie(t *testing.T, c testCache[int, string], harm string, want map[int]string) {
	t.Helper()
	hits := 0
	for key := range 13 {
		if value, ok := c.Get(key); ok {
			hits++
			if value != want[key] || value == "" {
				t.Fatalf("%s: key %d has %.20q, want %.20q", harm, key, value, want[key])
			}
		}
	}
	for key, value := range c.All() {
		if value != want[key] || value == "" {
			t.Fatalf("%s: All has %d, %.20q, want %.20q", harm, key, value, want[key])
		}
	}
	if lines := c.log.Lines(); len(lines) > 1 || hits < len(want) && (len(lines) == 0 || c.Err() == nil) {
		t.Fatalf("%s: %d hits of %d, Err %v, and logged %q", harm, hits, len(want), c.Err(), lines)
	}
}

// wantHealing is wantNoLie, and then checks that writing the entries again heals the cache.
func wantHealing(t *testing.T, c testCache[int, string], dir, harm string, want map[int]string) {
	t.Helper()
	wantNoLie(t, c, harm, want)
	for key, value := range want {
		c.Set(key, value)
	}
	wantNoLie(t, c, harm, want)
	check.OK(t, c.Close())
	next := textCache(t, dir)
	if got := maps.Collect(next.All()); !maps.Equal(got, want) || next.Err() != nil {
		t.Fatalf("%s: after healing, %d entries of %d, and Err %v", harm, len(got), len(want), next.Err())
	}
	check.OK(t, next.Close())
}

func restore(t *testing.T, dir string, files map[string][]byte) {
	check.OK(t, os.RemoveAll(filepath.Join(dir, "test")))
	for path, data := range files {
		putText(t, filepath.Join(dir, path), string(data))
	}
}

// places returns the offsets to harm: all of a file's structure, and a sample of
// its filling, in which the same few bytes repeat.
func places(data []byte) (offsets []int) {
	used := len(data)
	if bytes.HasPrefix(data, []byte("MTAJ")) { // the space after a journal's mark is filling too
		used = int(binary.LittleEndian.Uint32(data[8:])) + 16
	}
	for at := range data {
		filling := at >= 12 && at+12 <= len(data) && (at >= used || bytes.Equal(data[at-12:at+8], data[at-8:at+12]))
		if !filling || at%1531 == 0 {
			offsets = append(offsets, at)
		}
	}
	return offsets
}

func TestNoFlippedByteGivesAWrongValue(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	want := layered(t, dir)
	for path, sound := range readTree(t, dir) {
		f, err := os.OpenFile(filepath.Join(dir, path), os.O_WRONLY, 0)
		check.OK(t, err)
		for i, at := range places(sound) {
			if !sampled(i, 9) {
				continue
			}
			_, err := f.WriteAt([]byte{sound[at] ^ 1<<(i%7)}, int64(at))
			check.OK(t, err)
			c := newCache[int, string](t, v1, Options{Dir: dir, ReadOnly: true}) // so that it repairs nothing
			wantNoLie(t, c, fmt.Sprint(path, " flipped at ", at), want)
			_, err = f.WriteAt(sound[at:at+1], int64(at))
			check.OK(t, errors.Join(err, c.Close()))
		}
		check.OK(t, f.Close())
	}
}

func TestDamagedFilesHeal(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	want := layered(t, dir)
	files := readTree(t, dir)
	for path, sound := range files {
		try := func(harm string, data []byte) {
			files[path] = data
			restore(t, dir, files)
			if data == nil {
				check.OK(t, os.Remove(filepath.Join(dir, path)))
			}
			wantHealing(t, textCache(t, dir), dir, path+" "+harm, want)
		}
		try("removed", nil)
		try("extended", append(bytes.Clone(sound), 0))
		try("zeroed", make([]byte, len(sound)))
		for i, at := range places(sound) {
			if inHeader := at < 8; !inHeader && i%17 != 0 || !sampled(i, 11) {
				continue
			}
			flipped := bytes.Clone(sound)
			flipped[at] ^= 1 << (i % 7)
			try(fmt.Sprint("flipped at ", at), flipped)
			try(fmt.Sprint("cut at ", at), sound[:at])
		}
		files[path] = sound
	}
}

func TestTruncationWhileMappedGivesMisses(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows refuses to truncate a mapped file")
	}
	t.Parallel()
	dir := t.TempDir()
	want := layered(t, dir)
	files := readTree(t, dir)
	for name, first := range map[string]func(testCache[int, string]){
		"Get":   func(testCache[int, string]) {},
		"Set":   func(c testCache[int, string]) { c.Set(11, want[11]) },
		"Flush": func(c testCache[int, string]) { check.OK(t, c.Flush()) },
		"All": func(c testCache[int, string]) {
			for key, value := range c.All() {
				if value != want[key] {
					t.Errorf("All has %d, %.20q", key, value)
				}
			}
		},
	} {
		for path, data := range files {
			for i, size := range []int{40, 0, 4096, len(data) / 2, len(data) - 1, len(data) - 100} {
				if size < 0 || size >= len(data) || !sampled(i, 4) {
					continue
				}
				restore(t, dir, files)
				c := textCache(t, dir)
				c.wantAll(want) // so that every block counts as verified
				check.OK(t, os.Truncate(filepath.Join(dir, path), int64(size)))
				first(c)
				check.OK(t, c.Revalidate())
				if filepath.Base(path) == "manifest" { // which is read only when the layers change
					check.OK(t, c.Flush())
				}
				wantHealing(t, c, dir, fmt.Sprint(path, " cut at ", size, " before ", name), want)
			}
		}
	}
}

func TestTruncationInsideAValueIsNoticed(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows refuses to truncate a mapped file")
	}
	for _, spare := range []bool{false, true} {
		dir, want := t.TempDir(), strings.Repeat("v", 1000)
		c := textCache(t, dir)
		c.Set(1, want)
		check.OK(t, c.Flush())
		c.Get(1)
		if !spare {
			check.OK(t, os.Remove(check.Must(filepath.Glob(filepath.Join(dir, "test", ".*", "spare")))[0]))
			want = ""
		}
		check.OK(t, os.Truncate(tokenFile(dir, v1), 500)) // zeros the rest of the page, with no fault
		if value, ok := c.Get(1); ok != spare || value != want || !errors.Is(c.Err(), ErrCorrupt) {
			t.Errorf("Get = %.20q, %v with Err %v", value, ok, c.Err())
		}
	}
}

// A compaction gives what it has read a new checksum, so it must not rely on an old check.
func TestCompactionDoesNotLaunderDamage(t *testing.T) {
	dir := t.TempDir()
	want := layered(t, dir)
	c := textCache(t, dir)
	c.wantAll(want) // so that every block counts as verified
	f, err := os.OpenFile(tokenFile(dir, v1), os.O_WRONLY, 0)
	check.OK(t, err)
	_, err = f.WriteAt([]byte("!"), 10_000)
	check.OK(t, errors.Join(err, f.Close(), c.Flush()))
	wantHealing(t, c, dir, "changed while mapped", want)
}

func TestDamageSparesNewerLayers(t *testing.T) {
	dir := t.TempDir()
	layered(t, dir)
	check.OK(t, os.Truncate(tokenFile(dir, v1), 100))
	c := textCache(t, dir)
	c.wantAll(map[int]string{0: "journal", 1: "journal", 3: "run", 4: "run", 5: "run"})
	c.wantWarnings(damaged)
}

func TestNewerFileIsLeftAlone(t *testing.T) {
	const newer = "MTAC\x00\x00\x00\x02 and who knows what"
	for name, prepare := range map[string]func(*testing.T, string) map[int]string{
		"alone": func(*testing.T, string) map[int]string { return nil }, "beneath layers": layered,
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			prepare(t, dir)
			putText(t, tokenFile(dir, v1), newer)
			c := textCache(t, dir)
			if _, ok := c.Set(11, "kept"); ok || c.Flush() == nil {
				t.Errorf("a hit (%v), or a Flush that claims to have written the file", ok)
			}
			c.wantWarnings(newerFormat)
			if value, _ := textCache(t, dir).Get(11); value != "kept" {
				t.Errorf("the next process has %q", value)
			}
			if data, err := os.ReadFile(tokenFile(dir, v1)); string(data) != newer {
				t.Errorf("the file is now %q (%v)", data, err)
			}
		})
	}
}

func TestEntriesOfOtherTypesAreMisses(t *testing.T) {
	type before struct{ Size, Lines int32 }
	type after struct{ Lines, Size int32 }
	for _, flush := range []bool{false, true} {
		dir := t.TempDir()
		old := newCache[int64, before](t, v1, Options{Dir: dir})
		old.Set(1, before{2, 3})
		if flush {
			check.OK(t, old.Flush())
		}
		newCache[uint64, before](t, v1, Options{Dir: dir}).wantAll(nil)
		c := newCache[int64, after](t, v1, Options{Dir: dir})
		c.wantAll(nil)
		newCache[int64, before](t, v1, Options{Dir: dir}).wantAll(map[int64]before{1: {2, 3}})

		c.Set(2, after{4, 5})
		c.wantWarnings(otherTypes)
		newCache[int64, after](t, v1, Options{Dir: dir}).wantAll(map[int64]after{2: {4, 5}})
		old.Set(3, before{6, 7}) // it still has the files of its own types mapped
		newCache[int64, before](t, v1, Options{Dir: dir}).wantAll(map[int64]before{3: {6, 7}})
	}
}

func TestFlippedByteCostsUnderOnePercent(t *testing.T) {
	t.Parallel()
	n, sound := rounds(80_000), t.TempDir()
	c := newCache[[20]byte, uint32](t, v1, Options{Dir: sound})
	for i := range n {
		c.Set(benchKey(i), 0)
	}
	check.OK(t, errors.Join(c.Flush(), c.Close()))
	for i := 0; i < n; i += 16 {
		c.Set(benchKey(i), 1)
	}
	check.OK(t, c.Close())
	try := func(dir, path string, data []byte, at, most int) {
		flipped := bytes.Clone(data)
		flipped[at] ^= 0x10
		putText(t, filepath.Join(dir, path), string(flipped))
		c, lost := newCache[[20]byte, uint32](t, v1, Options{Dir: dir}), 0
		for i := range n {
			value, ok := c.Get(benchKey(i))
			if !ok {
				lost++
			} else if most <= 1 && (value == 1) != (i%16 == 0) {
				t.Fatalf("%s at %d: entry %d has an older value", path, at, i)
			}
		}
		if lost > most {
			t.Errorf("%s at %d: %d entries of %d are lost, want at most %d", path, at, lost, n, most)
		}
		check.OK(t, c.Close())
	}
	for path, data := range readTree(t, sound) {
		if len(data) == 0 {
			continue
		}
		for _, at := range []int{len(data) / 3, len(data) - 20} {
			dir := t.TempDir()
			check.OK(t, os.CopyFS(dir, os.DirFS(sound)))
			try(dir, path, data, at, 1)
		}
		if !strings.Contains(path, ".") { // the token's file, here without its folder and so without parity
			try(t.TempDir(), path, data, len(data)/3, n/100)
		}
	}
}

func TestZeroedJournalSectorShowsNoOlderValueInACopy(t *testing.T) {
	sound := t.TempDir()
	want := layered(t, sound)
	for path, data := range readTree(t, sound) {
		for at := 0; strings.HasSuffix(path, ".journal") && at < len(data); at += 512 {
			dir, harmed := t.TempDir(), bytes.Clone(data)
			check.OK(t, os.CopyFS(dir, os.DirFS(sound)))
			clear(harmed[at:][:512])
			putText(t, filepath.Join(dir, path), string(harmed))
			wantNoLie(t, textCache(t, dir), fmt.Sprint("zeroed at ", at), want)
		}
	}
}

func TestFlippedByteAtEitherEndOfALoneFileCostsNothing(t *testing.T) {
	sound := t.TempDir()
	want := layered(t, sound)
	check.OK(t, textCache(t, sound).Flush())
	data := check.Must(os.ReadFile(tokenFile(sound, v1)))
	for _, at := range []int{0, 5, 7, 9, 13, 19, len(data) - 64, len(data) - 30, len(data) - 6, len(data) - 1} {
		dir, flipped := t.TempDir(), bytes.Clone(data)
		flipped[at] ^= 0x10
		putText(t, tokenFile(dir, v1), string(flipped))
		newCache[int, string](t, v1, Options{Dir: dir, ReadOnly: true}).wantAll(want)
		c := textCache(t, dir)
		c.wantAll(want)
		check.OK(t, c.Flush())
		c.wantWarnings(damaged)
		check.Equal(t, "the file has healed", bytes.Equal(check.Must(os.ReadFile(tokenFile(dir, v1))), data), true)
	}
}
