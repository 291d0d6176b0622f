package httpremote_test

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/larder/larder/derived/remote/httpremote"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/remotetest"
)

const secret = "s3cret"

func serve(t *testing.T, h http.HandlerFunc) string {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return server.URL
}

func connect(t *testing.T, url string, opts httpremote.Options) *httpremote.Remote {
	t.Helper()
	r, err := httpremote.New(url, opts)
	check.OK(t, err)
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func put(t *testing.T, r *httpremote.Remote, key string, b []byte) error {
	return r.Put(t.Context(), key, io.NewSectionReader(bytes.NewReader(b), 0, int64(len(b))))
}

func get(t *testing.T, r *httpremote.Remote, key string) ([]byte, error) {
	body, err := r.Get(t.Context(), key)
	if err != nil {
		return nil, err
	}
	defer func() { _ = body.Close() }()
	return io.ReadAll(body)
}

// tryAll returns the error of each method.
func tryAll(t *testing.T, r *httpremote.Remote) map[string]error {
	_, getErr := get(t, r, "k")
	_, hasErr := r.Has(t.Context(), "k")
	return map[string]error{"Get": getErr, "Has": hasErr, "Put": put(t, r, "k", []byte("v"))}
}

func TestRoundTripOnOneConnection(t *testing.T) {
	var s remotetest.Store
	var peers sync.Map
	var connections atomic.Int64
	r := connect(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		if _, known := peers.LoadOrStore(r.RemoteAddr, true); !known {
			connections.Add(1)
		}
		s.ServeHTTP(w, r)
	}), httpremote.Options{})
	for _, size := range []int{0, 100, 2 << 20} {
		key, want := strconv.Itoa(size), bytes.Repeat([]byte{7}, size)
		_, err := get(t, r, key)
		if found, hasErr := r.Has(t.Context(), key); found || hasErr != nil || !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("before Put: Has = %v, %v; Get: %v", found, hasErr, err)
		}
		check.OK(t, put(t, r, key, want))
		got, err := get(t, r, key)
		if found, hasErr := r.Has(t.Context(), key); !found || hasErr != nil || err != nil || !bytes.Equal(got, want) {
			t.Errorf("after Put: Has = %v, %v; Get = %d of %d bytes, %v", found, hasErr, len(got), size, err)
		}
	}
	// net/http may dial a spare while it puts a connection back.
	if n := connections.Load(); n > 4 {
		t.Errorf("15 requests took %d connections", n)
	}
}

func TestRequestsCarryTheKeyAndCredentials(t *testing.T) {
	basic := "Basic " + base64.StdEncoding.EncodeToString([]byte("ci:p/w"))
	for _, tc := range []struct {
		user, path, key string
		opts            httpremote.Options
		want            string
	}{
		{key: "k", want: "/k "},
		{path: "/a%2Fb/c/?sig=1", key: "k", want: "/a%2Fb/c/k?sig=1 "},
		{path: "/a", key: "../b?c#d", want: "/a/..%2Fb%3Fc%23d "},
		{user: "ci:p%2Fw@", key: "k", want: "/k " + basic},
		{key: "k", opts: httpremote.Options{Username: "ci", Password: "p/w"}, want: "/k " + basic},
		{key: "k", opts: httpremote.Options{Token: "t0k"}, want: "/k Bearer t0k"},
	} {
		url := serve(t, func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, r.RequestURI, " ", r.Header.Get("Authorization"))
		})
		got, err := get(t, connect(t, strings.Replace(url, "//", "//"+tc.user, 1)+tc.path, tc.opts), tc.key)
		if err != nil || string(got) != tc.want {
			t.Errorf("the server saw %q, %v; want %q", got, err, tc.want)
		}
	}
}

func TestARefusalNamesItsStatusAndIsNoMiss(t *testing.T) {
	for _, status := range []int{301, 401, 403, 413, 500, 503} {
		r := connect(t, serve(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }), httpremote.Options{})
		for method, err := range tryAll(t, r) {
			tooLarge := status == http.StatusRequestEntityTooLarge && method == "Put"
			if !strings.Contains(fmt.Sprint(err), "answered "+strconv.Itoa(status)) ||
				errors.Is(err, fs.ErrNotExist) || errors.Is(err, errs.TooLarge) != tooLarge {
				t.Errorf("%s answered with %d: %v", method, status, err)
			}
		}
	}
}

func TestHasFallsBackOnGET(t *testing.T) {
	var s remotetest.Store
	s.Reset(map[string][]byte{"/there": []byte("v")})
	r := connect(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodHead {
			w.WriteHeader(http.StatusMethodNotAllowed)
			return
		}
		s.ServeHTTP(w, r)
	}), httpremote.Options{})
	for key, want := range map[string]bool{"there": true, "missing": false} {
		if got, err := r.Has(t.Context(), key); got != want || err != nil {
			t.Errorf("Has(%q) = %v, %v", key, got, err)
		}
	}
}

func TestCredentialsStayWithTheirServer(t *testing.T) {
	var s remotetest.Store
	var mu sync.Mutex
	var seen []string
	note := func(where string, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		seen = append(seen, fmt.Sprint(where, " ", r.Method, " ", strings.Contains(fmt.Sprint(r.URL, r.Header), secret)))
	}
	// The two differ only in their ports, which net/http alone would overlook.
	other := serve(t, func(w http.ResponseWriter, r *http.Request) {
		note("other", r)
		s.ServeHTTP(w, r)
	})
	home := serve(t, func(w http.ResponseWriter, r *http.Request) {
		to := "/moved?" + r.URL.RawQuery
		if r.URL.Path == "/moved" {
			note("home", r)
			to = other + "/k?" + r.URL.RawQuery
		}
		http.Redirect(w, r, to, http.StatusTemporaryRedirect)
	})
	r := connect(t, home+"?sig="+secret, httpremote.Options{Token: secret})
	check.OK(t, put(t, r, "k", []byte("v")))
	if got, err := get(t, r, "k"); err != nil || string(got) != "v" {
		t.Errorf("Get = %q, %v", got, err)
	}
	mu.Lock()
	defer mu.Unlock()
	if diff := cmp.Diff([]string{"home PUT true", "other PUT false", "home GET true", "other GET false"}, seen); diff != "" {
		t.Errorf("who saw the secret (-want +got):\n%s", diff)
	}
}

func TestRedirectDoesNotLeaveTLS(t *testing.T) {
	plain := serve(t, func(_ http.ResponseWriter, r *http.Request) { t.Errorf("%s went in the clear", r.Method) })
	server := httptest.NewTLSServer(http.RedirectHandler(plain, http.StatusTemporaryRedirect))
	defer server.Close()
	for method, err := range tryAll(t, connect(t, server.URL, httpremote.Options{Client: server.Client()})) {
		if !strings.Contains(fmt.Sprint(err), "from https") {
			t.Errorf("%s: %v", method, err)
		}
	}
}

func TestMissingLocalFileIsNotAMiss(t *testing.T) {
	client := &http.Client{Transport: &http.Transport{
		DialContext: func(context.Context, string, string) (net.Conn, error) { return nil, fs.ErrNotExist },
	}}
	for method, err := range tryAll(t, connect(t, "http://127.0.0.1", httpremote.Options{Client: client})) {
		if err == nil || errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: %v", method, err)
		}
	}
}

func TestPrintingShowsNoCredentials(t *testing.T) {
	r := connect(t, "https://ci:"+secret+"@127.0.0.1/cache/?sig="+secret, httpremote.Options{})
	if got := fmt.Sprintf("%+v", r); got != "https://127.0.0.1/cache/" {
		t.Errorf("printed as %s", got)
	}
}

func TestErrorInABodyHoldsNoCredentials(t *testing.T) {
	url := serve(t, echo("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n%s\r\n\r\n"))
	if _, err := get(t, connect(t, url, httpremote.Options{Token: secret}), "k"); err == nil || strings.Contains(err.Error(), secret) {
		t.Errorf("Get: %v", err)
	}
}

func TestPutRedirectedToALoginPageFails(t *testing.T) {
	r := connect(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/login" {
			http.Redirect(w, r, "/login", http.StatusFound)
		}
	}), httpremote.Options{})
	if err := put(t, r, "k", []byte("v")); !strings.Contains(fmt.Sprint(err), "answered 302") {
		t.Errorf("Put: %v", err)
	}
}

// echo answers with format, filled in with the request's address and credentials.
func echo(format string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			fmt.Fprintf(conn, format, r.RequestURI+r.Header.Get("Authorization"))
			_ = conn.Close()
		}
	}
}

func TestErrorsHoldNoCredentials(t *testing.T) {
	encoded := base64.StdEncoding.EncodeToString([]byte("ci:" + secret))
	for name, h := range map[string]http.HandlerFunc{
		"hangs up":         echo("%.0s"),
		"echo in status":   echo("HTTP/1.1 403 %s\r\nConnection: close\r\n\r\n"),
		"echo in header":   echo("HTTP/1.1 200 OK\r\n%s\r\n\r\n"),
		"echo in location": echo("HTTP/1.1 307 Moved\r\nConnection: close\r\nLocation: /%%zz%s\r\n\r\n"),
		"endless redirect": echo("HTTP/1.1 307 Moved\r\nConnection: close\r\nLocation: /k?%.0s\r\n\r\n"),
	} {
		url := serve(t, h) + "?sig=" + secret
		for _, r := range []*httpremote.Remote{
			connect(t, url, httpremote.Options{Token: secret}),
			connect(t, strings.Replace(url, "//", "//ci:"+secret+"@", 1), httpremote.Options{}),
		} {
			for method, err := range tryAll(t, r) {
				if err == nil || strings.Contains(err.Error(), secret) || strings.Contains(err.Error(), encoded) {
					t.Errorf("%s, %s: %v", name, method, err)
				}
			}
		}
	}
}

func TestTheCallersClientIsUsedUnchanged(t *testing.T) {
	server := httptest.NewTLSServer(new(remotetest.Store))
	defer server.Close()
	client := server.Client()
	if err := put(t, connect(t, server.URL, httpremote.Options{Client: client}), "k", nil); err != nil {
		t.Error(err)
	}
	if client.CheckRedirect != nil {
		t.Error("New changed the caller's client")
	}
}

func TestNewRefusesInvalidSettings(t *testing.T) {
	const url = "http://127.0.0.1"
	for _, tc := range []struct {
		url  string
		opts httpremote.Options
		want string
	}{
		{url: "", want: "http://"},
		{url: "ftp://ci:" + secret + "@127.0.0.1", want: "http://"},
		{url: "http:///" + secret, want: "host"},
		{url: "http://ci:" + secret + "%@127.0.0.1", want: "percent-encode"},
		{url: "http://127.0.0.1:1/" + secret + "@127.0.0.1", want: "percent-encode"},
		{url: "http://ci:a@127.0.0.1/" + secret + "@127.0.0.1", want: "percent-encode"},
		{url: "http://ci:a@127.0.0.1?" + secret + "@127.0.0.1", want: "percent-encode"},
		{url: "http://ci:" + secret + "@127.0.0.1", opts: httpremote.Options{Username: "ci"}, want: "both"},
		{url: url, opts: httpremote.Options{Token: secret, Password: secret}, want: "Options.Token"},
		{url: url, opts: httpremote.Options{Token: secret + "\n"}, want: "Options.Token"},
		{url: url, opts: httpremote.Options{Username: "ci:" + secret}, want: "Options.Username"},
	} {
		_, err := httpremote.New(tc.url, tc.opts)
		if !errors.Is(err, fs.ErrInvalid) || !strings.Contains(err.Error(), tc.want) || strings.Contains(err.Error(), secret) {
			t.Errorf("New(%q, %+v): %v; want an error with %q", tc.url, tc.opts, err, tc.want)
		}
	}
}
