package shortcut_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/larder/larder/derived/cmd/larder/internal/shortcut"
	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/crc32c"
)

func TestTheCacheIsFoundWhereTheCommandWouldFindIt(t *testing.T) {
	t.Setenv("HOME", "/home")
	t.Setenv("XDG_CACHE_HOME", "")
	t.Setenv("LARDER_DIR", "")
	for line, want := range map[string]string{
		"run x -- cc": "/home/.cache/larder-derived", "-dir a run x -- cc -dir b": "a", "run --dir=~/a x -- cc": "/home/a", "ls": "", "save -- run x": "", "": "",
	} {
		call, _ := shortcut.CallOf(strings.Fields(line))
		check.Equal(t, line, call.Cache, want)
	}
}

// A fixture has a shortcut that restores "out" from a blob.
type fixture struct {
	*testing.T
	call      shortcut.Call
	shortcut  shortcut.Shortcut
	path, log string
	stdin     *os.File
}

func newFixture(t *testing.T) *fixture {
	t.Chdir(t.TempDir())
	call, ok := shortcut.CallOf(strings.Fields("run x -dir cache -- cc"))
	if !ok {
		t.Skip("the system does not name its boot")
	}
	folder := shortcut.Folder(call.Cache)
	f := &fixture{T: t, call: call, path: filepath.Join(folder, call.ID), log: filepath.Join(folder, shortcut.HitLog), stdin: check.Must(os.Open(os.DevNull))}
	check.OK(t, os.MkdirAll(folder, 0o777))
	f.write(f.log, "")
	f.write("blob", "..content..")
	f.shortcut = shortcut.Shortcut{
		Variables: []string{"LARDER_TEST_VALUE"}, Checks: []stamp.Check{{Path: "absent"}}, Blob: "blob",
		Files: []shortcut.File{{Path: "out", Perm: 0o640, Offset: 2, Size: 7, Checksum: crc32c.Checksum([]byte("content"))}},
	}
	f.save()
	return f
}

func (f *fixture) write(path, content string) {
	check.OK(f, os.WriteFile(path, []byte(content), 0o600))
}
func (f *fixture) save()        { f.write(f.path, string(f.call.Encode(f.shortcut, []byte("memo")))) }
func (f *fixture) follow() bool { return check.Must(f.call.Follow(f.stdin, nil, nil)) }

func (f *fixture) pipe(text string, ended bool) {
	r, w, err := os.Pipe()
	check.OK(f, err)
	f.Cleanup(func() { _, _ = r.Close(), w.Close() })
	check.Must(w.WriteString(text))
	if ended {
		check.OK(f, w.Close())
	}
	f.stdin = r
}

func TestFollowRestoresAndLogs(t *testing.T) {
	f := newFixture(t)
	check.Equal(t, "hit", f.follow(), true)
	f.pipe("", true)
	check.Equal(t, "hit with an exhausted pipe", f.follow(), true)
	f.shortcut.IgnoresStdin = true
	f.save()
	f.pipe("data", false)
	check.Equal(t, "hit with a pipe that the command ignores", f.follow(), true)
	check.Equal(t, "content", string(check.Must(os.ReadFile("out"))), "content")
	check.Equal(t, "mode", check.Must(os.Stat("out")).Mode(), 0o640)
	check.Equal(t, "log", string(check.Must(os.ReadFile(f.log))), strings.Repeat(f.call.ID, 3))
	memo, _ := shortcut.Memo(check.Must(os.ReadFile(f.path)))
	check.Equal(t, "memo", string(memo), "memo")
}

func TestAnyDoubtMeansNoHitAndNoTrace(t *testing.T) {
	for name, spoil := range map[string]func(*fixture){
		"a check fails":         func(f *fixture) { f.write("absent", "") },
		"a variable is set":     func(f *fixture) { f.Setenv("LARDER_TEST_VALUE", "") },
		"the blob differs":      func(f *fixture) { f.write("blob", "..Content..") },
		"the blob is short":     func(f *fixture) { f.write("blob", "..con") },
		"the log is full":       func(f *fixture) { f.write(f.log, strings.Repeat(f.call.ID, 512)) },
		"a pipe is open":        func(f *fixture) { f.pipe("", false) },
		"a pipe has data":       func(f *fixture) { f.pipe("data", true) },
		"others could write it": func(f *fixture) { check.OK(f, os.Chmod(f.path, 0o666)) },
		"the output is a link":  func(f *fixture) { check.OK(f, os.Symlink("blob", "out")) },
		"it has expired": func(f *fixture) {
			f.shortcut.Expires = 1
			f.save()
		},
		"a later output fails": func(f *fixture) {
			f.shortcut.Files = append(f.shortcut.Files, shortcut.File{Path: "no/folder"})
			f.save()
		},
		"it is another call's": func(f *fixture) {
			f.call, _ = shortcut.CallOf(strings.Fields("run x -dir cache -- cc -O"))
			check.OK(f, os.Rename(f.path, filepath.Join(filepath.Dir(f.path), f.call.ID)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			spoil(f)
			names := check.Must(filepath.Glob("*"))
			check.Equal(t, "hit", f.follow(), false)
			check.Equal(t, "names", check.Must(filepath.Glob("*")), names)
		})
	}
}

func TestEveryDamagedByteIsNoticed(t *testing.T) {
	f := newFixture(t)
	sound := check.Must(os.ReadFile(f.path))
	for i := range sound {
		damaged := slices.Clone(sound)
		damaged[i] ^= 0x80
		f.write(f.path, string(damaged))
		if _, ok := shortcut.Memo(damaged); ok {
			t.Fatalf("damage to byte %d goes unnoticed", i)
		}
		if inMemo := i >= len(sound)-len("memo")-16; f.follow() != inMemo {
			t.Fatalf("with damage to byte %d, a hit is %v", i, !inMemo)
		}
	}
}
