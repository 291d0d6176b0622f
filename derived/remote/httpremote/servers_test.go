package httpremote_test

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/larder/larder/derived/remote/httpremote"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/remotetest"
)

func TestAnEncodedAnswerIsDecoded(t *testing.T) {
	for codings, decodable := range map[string]bool{
		"gzip": true, "X-GZIP": true, "deflate": true, "identity": true, "deflate, gzip": true, "br": false, "gzip,gzip,gzip,gzip": false,
	} {
		body := []byte("stream")
		for coding := range strings.SplitSeq(strings.ToLower(codings), ",") {
			var out bytes.Buffer
			var w io.WriteCloser = gzip.NewWriter(&out)
			if coding == "deflate" {
				w = zlib.NewWriter(&out)
			}
			if coding != "identity" {
				check.Must(w.Write(body))
				check.OK(t, w.Close())
				body = out.Bytes()
			}
		}
		url := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", codings)
			_, _ = w.Write(body)
		})
		for _, opts := range []httpremote.Options{{}, {Client: new(http.Client)}} {
			got, err := get(t, connect(t, url, opts), "k")
			if decodable && (err != nil || string(got) != "stream") || !decodable && !errors.Is(err, fs.ErrInvalid) {
				t.Errorf("%s: got %q, %v", codings, got, err)
			}
		}
	}
}

func TestAnAnswerThatAProxyHasChangedIsFound(t *testing.T) {
	r := connect(t, serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusNonAuthoritativeInfo)
		fmt.Fprint(w, "stream")
	}), httpremote.Options{})
	check.Equal(t, "Get", string(check.Must(get(t, r, "k"))), "stream")
	check.Equal(t, "Has", check.Must(r.Has(t.Context(), "k")), true)
}

func TestAPutIsRepeatedWithoutARefusedExpect(t *testing.T) {
	var s remotetest.Store
	var refusals atomic.Int64
	r := connect(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Expect") == "" {
			s.ServeHTTP(w, r)
			return
		}
		refusals.Add(1)
		w.WriteHeader(http.StatusExpectationFailed)
	}), httpremote.Options{})
	large := make([]byte, 2<<20)
	for _, key := range []string{"a", "b"} {
		check.OK(t, put(t, r, key, large))
		check.Equal(t, "size", len(check.Must(get(t, r, key))), len(large))
	}
	check.Equal(t, "refusals", refusals.Load(), 1)
}

func TestOnlyAzureIsToldTheTypeOfBlob(t *testing.T) {
	for query, want := range map[string]string{"?sv=2022-11-02&sp=rw&sig=a%2Bb": "BlockBlob", "?sig=a": "", "": ""} {
		url := serve(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("X-Ms-Blob-Type") != want {
				w.WriteHeader(http.StatusBadRequest)
			}
		})
		check.OK(t, put(t, connect(t, url+"/container"+query, httpremote.Options{}), "k", nil))
	}
}

func TestExtraHeadersAreCredentials(t *testing.T) {
	other := serve(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, "other ", r.Header["X-Key"]) })
	home := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/moved":
			http.Redirect(w, r, other, http.StatusTemporaryRedirect)
		case "/echo":
			echo("HTTP/1.1 200 OK\r\n%.0s"+r.Header.Get("X-Key")+"\r\n\r\n")(w, r)
		default:
			fmt.Fprint(w, "home ", r.Header["X-Key"])
		}
	})
	r := connect(t, home, httpremote.Options{Header: &http.Header{"x-key": {secret, "2"}}})
	check.Equal(t, "at home", string(check.Must(get(t, r, "k"))), "home ["+secret+" 2]")
	check.Equal(t, "elsewhere", string(check.Must(get(t, r, "moved"))), "other []")
	if _, err := get(t, r, "echo"); err == nil || strings.Contains(err.Error(), secret) {
		t.Errorf("Get: %v", err)
	}

	for _, header := range []http.Header{{"A b" + secret: {""}}, {"": {""}}, {"A": {secret + "\r\nB: c"}}, {"host": {secret}}, {"Authorization": {secret}}} {
		_, err := httpremote.New(home, httpremote.Options{Header: &header, Token: "t"})
		if !errors.Is(err, fs.ErrInvalid) || strings.Contains(err.Error(), secret) {
			t.Errorf("%q: %v", header, err)
		}
	}
}

func TestAServerThatCannotBeReachedIsMarkedSo(t *testing.T) {
	untrusted := httptest.NewUnstartedServer(new(remotetest.Store))
	untrusted.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	untrusted.StartTLS()
	defer untrusted.Close()
	for url, want := range map[string]bool{untrusted.URL: true, serve(t, echo("%.0s")): false} {
		for method, err := range tryAll(t, connect(t, url, httpremote.Options{})) {
			check.Equal(t, fmt.Sprint(method, err), errors.As(err, new(interface{ Unreachable() bool })), want)
		}
	}
}
