package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk"
)

func TestLaterRunsDownloadOnlyWhatHasChanged(t *testing.T) {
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
		if r.Method == http.MethodGet {
			bodies.Add(1)
		}
		fmt.Fprintf(w, "%s %d", r.URL.Path, version.Load())
	}))
	defer server.Close()

	dir := t.TempDir()
	// Each fetch opens the cache anew, as each run of the program does.
	want := func(path, body string, cached bool, wantErr error) {
		t.Helper()
		var out, status strings.Builder
		before := bodies.Load()
		err := fetch(dir, server.URL+path, "", &out, &status)
		downloads := bodies.Load() - before
		wantStatus := fmt.Sprintf("200, from the cache: %t\n", cached)
		if path == "/cut" {
			wantStatus = "" // a response starts only when its download is whole
		}
		if !errors.Is(err, wantErr) || out.String() != body || downloads > 1 || (downloads == 0) != cached || status.String() != wantStatus {
			t.Fatalf("%s: got %q, status %q, %d downloads, error %v", path, &out, &status, downloads, err)
		}
	}
	want("/page", "/page 0", false, nil)
	want("/page", "/page 0", true, nil)
	version.Add(1)
	want("/page", "/page 1", false, nil)
	want("/page", "/page 1", true, nil)
	for range 2 {
		want("/private", "/private 1", false, nil)
		want("/cut", "", false, io.ErrUnexpectedEOF)
	}

	body := check.Must(filepath.Glob(filepath.Join(dir, "*.1")))[0]
	if err := os.WriteFile(body, []byte("/page X"), 0o666); err != nil {
		t.Fatal(err)
	}
	want("/page", "/page 1", false, nil)
	want("/page", "/page 1", true, nil)
}

// An origin answers in the same process, after a second on the test's clock.
type origin struct {
	handler  http.HandlerFunc
	requests atomic.Int32
}

func (o *origin) RoundTrip(req *http.Request) (*http.Response, error) {
	o.requests.Add(1)
	time.Sleep(time.Second)
	w := httptest.NewRecorder()
	o.handler(w, req)
	return w.Result(), nil
}

// newClient returns a function that gives the status and body for these headers. The name
// Method stands for the method.
func newClient(t *testing.T, o *origin) func(header ...string) string {
	cache := check.Must(lrudisk.Open(t.TempDir(), lrudisk.Options{MaxBytes: 1 << 20, ValueCount: valueCount}))
	t.Cleanup(func() { check.OK(t, cache.Close()) })
	client := http.Client{Transport: &transport{cache: cache, next: o}}
	return func(header ...string) string {
		req := check.Must(http.NewRequest(http.MethodGet, "http://origin.invalid/", nil))
		for pair := range slices.Chunk(header, 2) {
			req.Header.Set(pair[0], pair[1])
		}
		req.Method, req.Host = cmp.Or(req.Header.Get("Method"), req.Method), cmp.Or(req.Header.Get("Host"), req.Host)
		resp, err := client.Do(req)
		if err != nil {
			return err.Error()
		}
		defer func() { _ = resp.Body.Close() }()
		return fmt.Sprintf("%d %s", resp.StatusCode, check.Must(io.ReadAll(resp.Body)))
	}
}

func TestRangesShareOneDownloadUntilItExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const digits = "0123456789"
		o := &origin{handler: func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "public, max-age=60")
			w.Header().Set("Etag", `"1"`)
			http.ServeContent(w, r, "", time.Time{}, strings.NewReader(digits))
		}}
		get := newClient(t, o)
		var wg sync.WaitGroup
		for n := range 20 {
			wg.Go(func() {
				if got := get("Range", fmt.Sprintf("bytes=%d-", n%10), "User-Agent", fmt.Sprint(n)); got != "206 "+digits[n%10:] {
					t.Errorf("from byte %d: got %q", n%10, got)
				}
			})
		}
		wg.Wait()
		check.Equal(t, "conditional", get("If-None-Match", `"1"`), "304 ")
		check.Equal(t, "past the end", get("Range", "bytes=10-")[:3], "416")
		check.Equal(t, "requests", o.requests.Load(), 1)
		time.Sleep(time.Minute)
		check.Equal(t, "whole", get(), "200 "+digits)
		check.Equal(t, "requests after a minute", o.requests.Load(), 2)
	})
}

func TestNobodyGetsAnothersResponse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := &origin{handler: func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "max-age=60")
			w.Header().Set("Vary", "Accept-Language")
			if r.Header.Get("Authorization") == "nobody" {
				w.WriteHeader(http.StatusForbidden)
			}
			fmt.Fprint(w, r.Header.Get("Authorization"), r.Header.Get("Accept-Language"))
		}}
		get := newClient(t, o)
		for range 2 {
			check.Equal(t, "responses",
				[]string{get("Accept-Language", "en"), get("Accept-Language", "fr"), get("Authorization", "ann"), get("Authorization", "nobody")},
				[]string{"200 en", "200 fr", "200 ann", "403 nobody"})
		}
		check.Equal(t, "requests", o.requests.Load(), 6)
	})
}

func TestPersonalResponseIsNotSharedWithThoseWhoWait(t *testing.T) {
	for _, header := range [][2]string{{"Cache-Control", "private, max-age=60"}, {"Set-Cookie", "a=b"}, {"Vary", "Accept, *"}, {"Cache-Control", "max-age=60,\tno-store"}} {
		synctest.Test(t, func(t *testing.T) {
			o := &origin{handler: func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Cache-Control", "max-age=60")
				w.Header().Set(header[0], header[1])
				fmt.Fprint(w, r.Header.Get("X-Api-Key"))
			}}
			get := newClient(t, o)
			var wg sync.WaitGroup
			for _, user := range []string{"ann", "bob", "eve"} {
				wg.Go(func() {
					if got := get("X-Api-Key", user); got != "200 "+user {
						t.Errorf("%s: %s got %q", header, user, got)
					}
				})
			}
			wg.Wait()
			check.Equal(t, "requests", o.requests.Load(), 3)
		})
	}
}

func TestStaleEntryIsRenewedOrReplacedOnceForAll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var version, bodies atomic.Int32
		o := &origin{handler: func(w http.ResponseWriter, r *http.Request) {
			etag := fmt.Sprintf(`"%d"`, version.Load())
			w.Header().Set("Cache-Control", "max-age=60")
			w.Header().Set("Etag", etag)
			if r.Header.Get("If-None-Match") == etag {
				w.WriteHeader(http.StatusNotModified)
				return
			}
			bodies.Add(1)
			fmt.Fprint(w, version.Load())
		}}
		get := newClient(t, o)
		for round, want := range []struct{ version, bodies int32 }{{0, 1}, {0, 1}, {1, 2}} {
			version.Store(want.version)
			var wg sync.WaitGroup
			for range 20 {
				wg.Go(func() {
					if got := get(); got != fmt.Sprint("200 ", want.version) {
						t.Errorf("round %d: got %q", round, got)
					}
				})
			}
			wg.Wait()
			check.Equal(t, "requests and bodies", []int32{o.requests.Load(), bodies.Load()}, []int32{int32(round + 1), want.bodies})
			time.Sleep(time.Minute)
		}
	})
}

func TestSecondRequestReachesTheServerOnlyIfItMust(t *testing.T) {
	const past, future = "Fri, 31 Dec 1999 23:00:00 GMT", "Sat, 01 Jan 2000 01:00:00 GMT" // by the test's clock
	for _, c := range []struct {
		response, between, request []string
		want                       int32
	}{
		{response: []string{"Cache-Control", `max-age="60"`}, want: 0},
		{response: []string{"Cache-Control", "max-age=99999999999"}, want: 0},
		{response: []string{"Expires", future}, want: 0},
		{response: []string{"Expires", past}, want: 1},
		{response: []string{"Cache-Control", "max-age=60", "Age", "100"}, want: 1},
		{response: []string{"Cache-Control", "max-age=60", "Date", past}, want: 1},
		{response: []string{"Cache-Control", "max-age=60", "Content-Type", "text/event-stream"}, want: 1},
		{response: []string{"Cache-Control", "max-age=60"}, request: []string{"Cache-Control", "max-age=0"}, want: 1},
		{response: []string{"Cache-Control", "max-age=60"}, request: []string{"Host", "other.invalid"}, want: 1},
		{response: []string{"Cache-Control", "max-age=60"}, between: []string{"Method", http.MethodPut}, want: 1},
	} {
		synctest.Test(t, func(t *testing.T) {
			o := &origin{handler: func(w http.ResponseWriter, _ *http.Request) {
				for pair := range slices.Chunk(c.response, 2) {
					w.Header().Set(pair[0], pair[1])
				}
				fmt.Fprint(w, "body")
			}}
			get := newClient(t, o)
			get()
			get(c.between...)
			before := o.requests.Load()
			check.Equal(t, "response", get(c.request...), "200 body")
			check.Equal(t, fmt.Sprint("requests with ", c), o.requests.Load()-before, c.want)
		})
	}
}
