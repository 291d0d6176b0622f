package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/larder/larder/lrudisk"
)

func TestFetch(t *testing.T) {
	var version, bodies atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		etag := fmt.Sprintf(`"v%d"`, version.Load())
		if r.Header.Get("If-None-Match") == etag {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		w.Header().Set("Etag", etag)
		switch r.URL.Path {
		case "/private":
			w.Header().Set("Cache-Control", "no-store")
		case "/cut":
			w.Header().Set("Content-Length", "1000")
		}
		bodies.Add(1)
		fmt.Fprintf(w, "%s %d", r.URL.Path, version.Load())
	}))
	defer server.Close()

	dir := t.TempDir()
	// Each fetch opens the cache anew, as each run of the program does.
	want := func(path, body string, cached bool, wantErr error) {
		t.Helper()
		var out, status strings.Builder
		before := bodies.Load()
		err := fetch(dir, server.URL+path, &out, &status)
		downloaded := bodies.Load() > before
		if !errors.Is(err, wantErr) || out.String() != body || downloaded == cached ||
			status.String() != fmt.Sprintf("200, from the cache: %t\n", cached) {
			t.Fatalf("%s: got %q, status %q, downloaded %t, error %v", path, &out, &status, downloaded, err)
		}
	}
	want("/page", "/page 0", false, nil)
	want("/page", "/page 0", true, nil)
	version.Add(1)
	want("/page", "/page 1", false, nil)
	want("/page", "/page 1", true, nil)
	for range 2 {
		want("/private", "/private 1", false, nil)
		want("/cut", "/cut 1", false, io.ErrUnexpectedEOF)
	}

	body := filepath.Join(dir, lrudisk.Key(server.URL+"/page")+".1")
	if err := os.WriteFile(body, []byte("/page X"), 0o666); err != nil {
		t.Fatal(err)
	}
	want("/page", "", true, lrudisk.ErrCorrupt)
	want("/page", "/page 1", false, nil)
}
