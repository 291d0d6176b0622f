package main

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/check"
)

func TestAFileComesBackUnderItsAttributes(t *testing.T) {
	for _, storage := range []string{"-compress=false", "-compress"} {
		s, work := newShell(t), t.TempDir()
		content, then := strings.Repeat("object code ", 1000), time.Unix(1e9, 0)
		source, target := writeFile(t, filepath.Join(work, "a.o"), content), filepath.Join(work, "b.o")
		check.OK(t, os.Chmod(source, 0o750))
		check.OK(t, os.Chtimes(source, then, then))
		if out := s.ok("save", storage, "a.o", source, "-attr", "cflags=-O2 -DX=1"); out != "" {
			t.Errorf("save printed %q", out)
		}
		if compressed := s.stats()["bytes"] < 1000; compressed != (storage == "-compress") {
			t.Errorf("%s: %v", storage, s.stats())
		}

		if r := s.exits(exitNo, "restore", "a.o", target); !strings.Contains(r.err, "a.o") {
			t.Errorf("a miss says %q", r.err)
		}
		if r := s.exits(exitNo, "-q", "restore", "-attr", "cflags=-O0", "a.o", target); r.err != "" {
			t.Errorf("a quiet miss says %q", r.err)
		}
		if _, err := os.Stat(target); err == nil {
			t.Error("a miss made the target")
		}
		for _, keep := range []bool{false, true} {
			s.ok("restore", "-attr", "cflags=-O2 -DX=1", fmt.Sprint("-keep-mtime=", keep), "a.o", target)
			info, err := os.Stat(target)
			check.OK(t, err)
			if readFile(t, target) != content || info.ModTime().Equal(then) != keep || info.Mode() != 0o750 && runtime.GOOS != "windows" {
				t.Errorf("-keep-mtime=%t restored %s", keep, fs.FormatFileInfo(info))
			}
		}
		if s.ok("restore", "-attr", "cflags=-O2 -DX=1", "a.o", "-") != content {
			t.Error("wrong bytes on standard output")
		}
	}
}

func TestAFolderComesBackAsAFolderOrAnArchive(t *testing.T) {
	s, source, target := newShell(t), t.TempDir(), filepath.Join(t.TempDir(), "out")
	writeFile(t, filepath.Join(source, "sub", "page.html"), "<p>hello")
	s.ok("save", "site", source)
	s.ok("restore", "site", target)
	if readFile(t, filepath.Join(target, "sub", "page.html")) != "<p>hello" {
		t.Error("wrong content")
	}
	if list := s.ok("ls", "-json"); !strings.Contains(list, `"type":"tree"`) {
		t.Errorf("listed as %s", list)
	}
	if archive := s.ok("restore", "site", "-"); !strings.Contains(archive, "ustar") || !strings.Contains(archive, "<p>hello") {
		t.Errorf("on standard output: %q", archive)
	}
}

// A Makefile takes status 1 as "build it", so trouble must have another.
func TestFailureIsNotAMiss(t *testing.T) {
	s, work := newShell(t), t.TempDir()
	s.save("content", "a")
	s.exits(exitFailure, "save", "b", filepath.Join(work, "missing"))
	s.exits(exitFailure, "restore", "a", filepath.Join(writeFile(t, filepath.Join(work, "file"), ""), "under"))
	s.ok("limits", "-bytes", "10")
	s.pipe("more than ten bytes", exitFailure, "save", "b", "-")

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if r := invoke(ctx, "", "restore", "-dir", s.dir, "a", filepath.Join(work, "a")); r.status != exitInterrupted {
		t.Errorf("interrupted: %+v", r)
	}
}

func TestALaterSaveSupersedesOrEvictsItsMatch(t *testing.T) {
	s := newShell(t)
	old := s.save("old", "a")
	s.save("new", "a")
	if s.ok("restore", "a", "-") != "new" || s.ok("restore", "-id", old.ID.String(), "-") != "old" {
		t.Error("want the new object by name and the old one by ID")
	}
	s.save("1", "b", "-attr", "os=linux", "-attr", "src=1", "-evict-by", "os")
	s.save("2", "b", "-attr", "os=plan9", "-attr", "src=1", "-evict-by", "os")
	s.save("3", "b", "-attr", "os=linux", "-attr", "src=2", "-evict-by", "os")
	if diff := cmp.Diff([]string{"b os=linux src=2", "b os=plan9 src=1"}, s.list("b")); diff != "" {
		t.Error(diff)
	}
}

// list returns the name and attributes of each object that ls shows.
func (s shell) list(args ...string) (objects []string) {
	s.Helper()
	for line := range strings.Lines(s.ok(append([]string{"ls"}, args...)...)) {
		objects = append(objects, strings.Join(strings.Fields(line)[5:], " "))
	}
	slices.Sort(objects)
	return objects
}

func TestLsAndRmSelectTheSameObjects(t *testing.T) {
	s := newShell(t)
	s.save("1", "a", "-attr", "os=linux")
	s.save("2", "a", "-attr", "os=plan9")
	s.save("3", "b", "-attr", "os=plan9", "-attr", "cc=gcc")
	s.save("4", "-c")
	s.save("5", "d")
	id := s.save("6", "e").ID.String()
	want := func(objects string, args ...string) {
		t.Helper()
		if got := strings.Join(s.list(args...), ", "); got != objects {
			t.Errorf("ls %q: %s; want %s", args, got, objects)
		}
	}
	want("a os=linux, a os=plan9", "a")
	want("a os=plan9, b cc=gcc os=plan9", "-attr", "os=plan9")
	want("-c", "--", "-c")
	want("", "z")

	s.ok("rm", "a", "-attr", "os=linux")
	s.ok("rm", "-id", id)
	s.ok("rm", "d")
	want("-c, a os=plan9, b cc=gcc os=plan9")
	s.exits(exitNo, "rm", "d")
	s.exits(exitNo, "rm", "-id", id)
	s.ok("rm", "-f", "d")
	s.ok("rm", "-attr", "os=plan9")
	want("-c")
	s.ok("rm", "-all")
	s.ok("rm", "-all")
	want("")
}

// The JSON forms are kept for good: fields may be added, and nothing else.
func TestAnObjectsJSONStaysTheSame(t *testing.T) {
	when := time.Date(2026, 1, 2, 3, 4, 5, 6, time.FixedZone("", 3600))
	object := derived.Object{
		ID: derived.ID{15: 1}, Name: "a.o", Size: 3, Digest: sha256.Sum256([]byte("abc")), Mode: 0o644,
		ModTime: when, Saved: when.Add(time.Second), Accessed: when.Add(time.Minute),
		Version: &derived.Version{Generation: 1, Revision: 2},
	}
	var got strings.Builder
	check.OK(t, printJSON(&got, describe(object)))
	want := `{"id":"00000000000000000000000000000001","name":"a.o","attrs":{},"version":{"generation":1,"revision":2},` +
		`"type":"file","mode":"0644","size":3,"sha256":"ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",` +
		`"modified":"2026-01-02T02:04:05.000000006Z","saved":"2026-01-02T02:04:06.000000006Z","accessed":"2026-01-02T02:05:05.000000006Z"}` + "\n"
	if diff := cmp.Diff(want, got.String()); diff != "" {
		t.Error(diff)
	}
}

func TestReportsShowLimitsCountersAndChecks(t *testing.T) {
	s := newShell(t)
	s.save("1", "a")
	s.save("22", "b")
	s.ok("restore", "b", "-")
	s.exits(exitNo, "restore", "c", "-")
	for _, step := range []struct{ line, want string }{
		{"limits", "bytes           5GiB\ntotal           unlimited\nper-name        3\nper-attr        1"},
		{"limits -json -total 1 -per-attr 2", `{"bytes":5368709120,"total":1,"per_name":3,"per_attr":2}`},
		{"limits -json -bytes unlimited -per-name unlimited", `{"bytes":null,"total":1,"per_name":null,"per_attr":2}`},
		{"limits -max-age 7d", "bytes           unlimited\ntotal           1\nper-name        unlimited\nper-attr        2\nmax-age         7d"},
		{"limits -json -max-age 30min", `{"bytes":null,"total":1,"per_name":null,"per_attr":2,"max_age":1800}`},
		{"limits -json -max-age Unlimited", `{"bytes":null,"total":1,"per_name":null,"per_attr":2}`},
		{"stats -json", `{"objects":1,"bytes":2,"hits":1,"misses":1,"saves":2,"builds":0,"evictions":1,"damaged":0,` +
			`"remote_hits":0,"remote_misses":0,"remote_uploads":0,"remote_errors":0,"remote_skipped":0}`},
		{"verify -json", `{"objects":1,"bytes":2,"damaged":0,"orphans":0,"index_reset":false}`},
	} {
		if diff := cmp.Diff(step.want+"\n", s.ok(strings.Fields(step.line)...)); diff != "" {
			t.Errorf("%s:\n%s", step.line, diff)
		}
	}
}

// damage alters the stored copy of content.
func (s shell) damage(content string) {
	s.Helper()
	found := false
	check.OK(s, filepath.WalkDir(s.dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() && readFile(s, path) == content {
			check.OK(s, os.Chmod(path, 0o666))
			writeFile(s, path, strings.ToUpper(content))
			found, err = true, os.Chtimes(path, time.Time{}, time.Unix(1e9, 0))
		}
		return err
	}))
	if !found {
		s.Fatal("no file holds the content")
	}
}

func TestDamageIsStatusOneAndLetsNothingOut(t *testing.T) {
	s, content := newShell(t), strings.Repeat("sound ", 100_000)
	target := writeFile(t, filepath.Join(t.TempDir(), "target"), "as it was")
	for _, args := range [][]string{{"restore", "a", target}, {"restore", "a", "-"}, {"verify", "-json"}} {
		s.save(content, "a")
		s.damage(content)
		r := s.exits(exitNo, args...)
		if args[0] == "verify" {
			var report struct{ Damaged int }
			if err := json.Unmarshal([]byte(r.out), &report); err != nil || report.Damaged != 1 {
				t.Errorf("verify printed %q", r.out)
			}
		} else if r.out != "" || readFile(t, target) != "as it was" {
			t.Errorf("%q let damaged bytes out", args)
		}
		s.ok("verify")
	}
}
