package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
)

func TestDurationsAreReadAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "1h30m": 90 * time.Minute, "7d": 7 * day, "30min": 30 * time.Minute, "1.5 Days": 36 * time.Hour, "2w": 14 * day,
		" 1 hour 30 minutes\r\n": 90 * time.Minute, "1d12h": 36 * time.Hour, "1H": time.Hour, "-1d": -day,
	} {
		check.Equal(t, text, check.Must(parseDuration(text)), want)
		check.Equal(t, text+" shown", check.Must(parseDuration(formatDuration(want))), want)
	}
	for _, text := range []string{"", "7", "d", "1M", "1 month", "1,5h", "1h30", "1..5d", "1e3d", "99999w", "1d-1h"} {
		if got, err := parseDuration(text); err == nil {
			t.Errorf("parseDuration(%q) = %v, want an error", text, got)
		}
	}
}

func TestATildeIsTheHomeFolder(t *testing.T) {
	home, work := t.TempDir(), t.TempDir()
	t.Chdir(work)
	t.Setenv("HOME", home)
	t.Setenv("USERPROFILE", home)
	writeFile(t, filepath.Join(home, "file"), "content")
	for _, dir := range []string{"~/cache", "~/cache \r\n", " ~/cache"} {
		t.Setenv("LARDER_DIR", dir)
		check.Equal(t, "save", invoke(t.Context(), "", "save", "a", "~/file"), result{})
	}
	shell{t, "~/cache"}.ok("restore", "a", "~/copy")
	check.Equal(t, "content", readFile(t, filepath.Join(home, "copy")), "content")
	check.Equal(t, "saves", shell{t, filepath.Join(home, "cache")}.stats()["saves"], 3)

	for dir, cause := range map[string]string{"$HOME/cache": "variable", "%TEMP%/x": "variable", "c/${HOME}/x": "variable", `"/x"`: "quote", "~.cache": `"~/"`} {
		if r := (shell{t, dir}).exits(exitUsage, "ls"); !strings.Contains(r.err, cause) {
			t.Errorf("-dir %s: %s", dir, r.err)
		}
	}
	check.Equal(t, "things made where it ran", len(check.Must(os.ReadDir(work))), 0)
}

func TestFlagsAreReadAsPeopleTypeThem(t *testing.T) {
	s := newShell(t)
	check.Equal(t, "a quiet miss", s.exits(exitNo, "--quiet", "restore", "a", "-").err, "")
	if s.exits(exitNo, "-q", "restore", "--quiet=no", "a", "-").err == "" {
		t.Error("--quiet=no is quiet")
	}
	if out := s.ok("limits", "--bytes", "10Gi", "--per-name=Unlimited", "--total", " 5"); !strings.Contains(out, "10GiB") {
		t.Errorf("limits are\n%s", out)
	}
	if out := s.ok("--version"); !strings.HasPrefix(out, "larder version ") || out != s.ok("version") {
		t.Errorf("the version is %q", out)
	}
	s.save("content", "a")
	if r := s.exits(exitFailure, "restore", "a", filepath.Join(t.TempDir(), "new")+"/"); !strings.Contains(r.err, "names a folder") {
		t.Errorf("a file restored to a folder's name: %s", r.err)
	}
}

func TestStatsShowAHitRateAndCanBeReset(t *testing.T) {
	s := newShell(t)
	s.save("content", "a", "-attr", "lock=1")
	s.exits(exitNo, "restore", "a", "-")
	for range 3 {
		check.Equal(t, "the latest", s.ok("restore", "-latest", "a", "-"), "content")
	}
	if out := s.ok("stats", "-reset"); !strings.Contains(out, "hit-rate        75.0%\n") {
		t.Errorf("stats are\n%s", out)
	}
	for name, n := range s.stats() {
		check.Equal(t, name, n, map[string]int64{"objects": 1, "bytes": 7}[name])
	}
}
