package main

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"log"
	"net/http"
	"net/textproto"
	"strings"

	"github.com/larder/larder/lrudisk"
)

// An entry has two values, which are committed together or not at all.
const (
	headerValue = iota
	bodyValue
	valueCount
)

// hitHeader marks a response that came from the cache.
const hitHeader = "X-From-Cache"

// A transport caches responses that have an ETag, and revalidates them at each
// use. It is an example, not all of RFC 9111. Trouble with the cache costs a
// download, not the request, unless a body turns out damaged as it is read.
type transport struct {
	cache *lrudisk.Cache
	next  http.RoundTripper
}

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	// Any header, such as Range or Authorization, could change the response.
	if req.Method != http.MethodGet || len(req.Header) > 0 {
		return t.next.RoundTrip(req)
	}
	key := lrudisk.Key(req.URL.String())
	snapshot, header, err := t.lookup(key)
	if err != nil {
		resp, err := t.next.RoundTrip(req)
		return t.store(key, resp, err)
	}

	conditional := req.Clone(req.Context())
	conditional.Header = http.Header{"If-None-Match": header.Values("Etag")}
	resp, err := t.next.RoundTrip(conditional)
	if err != nil || resp.StatusCode != http.StatusNotModified {
		_ = snapshot.Close()
		return t.store(key, resp, err)
	}
	_ = resp.Body.Close()
	header.Set(hitHeader, "1")
	resp.StatusCode, resp.Status, resp.Header = http.StatusOK, "200 OK", header
	resp.ContentLength = snapshot.Size(bodyValue)
	resp.Body = struct {
		io.Reader
		io.Closer
	}{snapshot.Reader(bodyValue), snapshot}
	return resp, nil
}

func (t *transport) lookup(key string) (*lrudisk.Snapshot, http.Header, error) {
	snapshot, err := t.cache.Get(key)
	if err != nil {
		return nil, nil, err
	}
	data, err := snapshot.Bytes(headerValue)
	var header textproto.MIMEHeader
	if err == nil {
		header, err = textproto.NewReader(bufio.NewReader(bytes.NewReader(data))).ReadMIMEHeader()
	}
	if err != nil {
		return nil, nil, errors.Join(err, snapshot.Close())
	}
	return snapshot, http.Header(header), nil
}

// store makes resp's body flow into the cache as the caller reads it.
func (t *transport) store(key string, resp *http.Response, err error) (*http.Response, error) {
	if err != nil || resp.StatusCode != http.StatusOK {
		return resp, err
	}
	if resp.Header.Get("Etag") == "" || strings.Contains(strings.Join(resp.Header.Values("Cache-Control"), ","), "no-store") {
		report(t.cache.Remove(key))
		return resp, nil
	}
	editor, err := t.cache.Edit(key)
	if err != nil {
		report(err)
		return resp, nil
	}
	var header bytes.Buffer
	_ = resp.Header.Write(&header) // a Buffer does not fail
	header.WriteString("\r\n")
	body, err := editor.Writer(bodyValue)
	if err := errors.Join(err, editor.Set(headerValue, header.Bytes())); err != nil {
		report(errors.Join(err, editor.Abort()))
		return resp, nil
	}
	resp.Body = &download{resp.Body, body, editor}
	return resp, nil
}

// A download commits its entry only if the body is read to its end.
type download struct {
	io.ReadCloser
	copy   io.Writer
	editor *lrudisk.Editor
}

func (d *download) Read(p []byte) (int, error) {
	n, err := io.TeeReader(d.ReadCloser, d.copy).Read(p)
	if errors.Is(err, io.EOF) {
		report(d.editor.Commit())
	}
	return n, err
}

func (d *download) Close() error {
	report(d.editor.Abort())
	return d.ReadCloser.Close()
}

// report stays quiet about a second download of one URL, and a second EOF.
func report(err error) {
	if err != nil && !errors.Is(err, lrudisk.ErrBusy) && !errors.Is(err, lrudisk.ErrClosed) {
		log.Print(err)
	}
}
