package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/larder/larder/internal/check"
)

func TestAnEditReachesThePagesThatDependOnIt(t *testing.T) {
	src, work := t.TempDir(), t.TempDir()
	err := os.CopyFS(src, fstest.MapFS{
		"go.mod":   {Data: []byte("module m\n")},
		"a/a.go":   {Data: []byte("package a\nimport \"m/b\"\n// A is <b>.\nfunc A() {}\n")},
		"b/b.go":   {Data: []byte("// Package b is old.\npackage b\n")},
		"c/bad.go": {Data: []byte("not Go")},
	})
	check.OK(t, err)
	build := func(wantPages, wantText string) {
		t.Helper()
		var report strings.Builder
		check.OK(t, buildSite(t.Context(), src, work, &report))
		if !strings.Contains(strings.Join(strings.Fields(report.String()), " "), "pages "+wantPages) {
			t.Errorf("want pages %s in:\n%s", wantPages, &report)
		}
		if html, err := os.ReadFile(filepath.Join(work, "site/a/index.html")); !strings.Contains(string(html), wantText) {
			t.Errorf("want %q in:\n%s%v", wantText, html, err)
		}
	}
	build("0 hits 3 misses", "A is &lt;b&gt;.")
	build("3 hits 0 misses", "Package b is old.")
	check.OK(t, os.WriteFile(filepath.Join(src, "b/b.go"), []byte("// Package b is newer.\npackage b\n"), 0o666))
	build("1 hits 2 misses", "Package b is newer.")
}
