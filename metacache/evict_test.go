package metacache

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
)

const day = 24 * time.Hour

// leaveToken writes 100 KB under a token, and closes the cache.
func leaveToken(t *testing.T, dir, version string) {
	c := newCache[int, string](t, Fixed(version), Options{Dir: dir, MaxAge: 1000 * day})
	c.Set(1, strings.Repeat("x", 100_000))
	check.OK(t, c.Flush())
	check.OK(t, c.Close())
}

// age makes a token's files look as if they were last touched so long ago.
func age(t *testing.T, dir, version string, by time.Duration) {
	token, _ := Fixed(version)()
	for path := range readTree(t, dir) {
		if strings.Contains(path, token.String()) {
			check.OK(t, os.Chtimes(filepath.Join(dir, path), time.Time{}, time.Now().Add(-by)))
		}
	}
}

// wantTokens checks which of the versions "a" to "e" have left any trace.
func wantTokens(t *testing.T, dir string, want ...string) {
	t.Helper()
	var got []string
	for _, version := range strings.Split("abcde", "") {
		token, _ := Fixed(version)()
		if traces, _ := filepath.Glob(filepath.Join(dir, "test", "*"+token.String())); len(traces) > 0 {
			got = append(got, version)
		}
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("tokens left (-want +got):\n%s", diff)
	}
}

func TestOldTokensAreEvicted(t *testing.T) {
	dir := t.TempDir()
	for version, by := range map[string]time.Duration{"a": 31 * day, "b": 29 * day, "c": 90 * day, "d": 90 * day} {
		leaveToken(t, dir, version)
		age(t, dir, version, by)
	}
	putText(t, filepath.Join(dir, "test", "notes"), "not the cache's")
	check.OK(t, os.Chtimes(filepath.Join(dir, "test", "notes"), time.Time{}, time.Now().Add(-90*day)))
	reader := newCache[int, string](t, Fixed("c"), Options{Dir: dir, MaxAge: 1000 * day})
	reader.Get(1) // reading is use
	check.OK(t, reader.Close())

	c := newCache[int, string](t, Fixed("d"), Options{Dir: dir})
	if _, ok := c.Get(1); !ok {
		t.Error("the current token was cleared")
	}
	wantTokens(t, dir, "b", "c", "d")
	c.wantWarnings()
	if !slices.Contains(slices.Collect(maps.Keys(readTree(t, dir))), "test/notes") {
		t.Error("a stranger's file was removed")
	}
}

func TestLeastRecentTokensAreEvictedBeyondMaxBytes(t *testing.T) {
	dir := t.TempDir()
	for version, by := range map[string]time.Duration{"a": 2 * day, "b": 4 * day, "c": day, "d": 3 * day} {
		leaveToken(t, dir, version)
		age(t, dir, version, by)
	}
	c := newCache[int, string](t, Fixed("e"), Options{Dir: dir, MaxBytes: 350_000})
	c.Get(1)
	wantTokens(t, dir, "a", "c", "d", "e")
	c.Set(1, strings.Repeat("x", 100_000))
	check.OK(t, c.Flush())
	wantTokens(t, dir, "a", "c", "e")
	for key := range 10 {
		c.Set(key, strings.Repeat("y", 100_000))
	}
	wantTokens(t, dir, "e")
}

func TestEvictionSparesTokensInUse(t *testing.T) {
	dir := t.TempDir()
	leaveToken(t, dir, "a")
	leaveToken(t, dir, "b")
	child := proctest.Start(t, "hold", dir, "a")
	child.Line()
	readOnly := newCache[int, string](t, Fixed("b"), Options{Dir: dir, ReadOnly: true})
	readOnly.Get(1)
	age(t, dir, "a", 90*day)
	age(t, dir, "b", 90*day)

	c := newCache[int, string](t, Fixed("e"), Options{Dir: dir, MaxBytes: 1})
	check.OK(t, c.Flush())
	wantTokens(t, dir, "a", "b", "e")
	child.Kill()
	check.OK(t, readOnly.Close())
	check.OK(t, c.Flush())
	wantTokens(t, dir, "e")
}

func TestEvictionRacesWithOpen(t *testing.T) {
	dir := t.TempDir()
	done := make(chan struct{})
	use := func(version string) {
		defer func() { done <- struct{}{} }()
		for key := range 60 {
			c := newCache[int, string](t, Fixed(version), Options{Dir: dir, MaxBytes: 1})
			c.Set(key, version)
			if _, ok := c.Get(key); c.Revalidate() != nil || !ok || c.Err() != nil {
				t.Errorf("key %d: found %v, Err %v", key, ok, c.Err())
			}
			_ = c.Close()
		}
	}
	go use("a")
	go use("b")
	<-done
	<-done
}
