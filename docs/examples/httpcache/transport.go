package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"sync"

	"github.com/larder/larder/lrudisk"
)

// hitHeader marks a response whose body came from the cache.
const hitHeader = "X-From-Cache"

// A transport caches whole responses, and answers range requests from them. It serves one
// while it is fresh, and then asks the server whether it has changed. It is an example, not
// all of RFC 9111. Trouble with the cache costs a download, not the request, unless a large
// body turns out damaged as it is read.
type transport struct {
	cache    *lrudisk.Cache
	next     http.RoundTripper
	checking sync.Map // of the keys that are being revalidated, each with a channel to wait on
}

// errNotShared tells those who wait for a download that each must make their own.
var errNotShared = errors.New("the response must not be stored")

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	key := keyOf(req)
	if req.Method != http.MethodGet || hasDirective(req.Header, "no-store") {
		resp, err := t.next.RoundTrip(req)
		if req.Method != http.MethodGet && req.Method != http.MethodHead {
			_ = t.cache.Remove(key) // at worst it is served until it is stale
		}
		return resp, err
	}
	// If the entry is stale, one request revalidates it while the others wait.
	for waited := false; ; waited = true {
		e, resp, err := t.getOrDownload(req, key)
		if e == nil {
			return resp, err
		}
		if !e.cached || e.isFresh(req) {
			return respond(req, e), nil
		}
		done := make(chan struct{})
		other, busy := t.checking.LoadOrStore(key, done)
		if !busy {
			defer close(done)
			defer t.checking.Delete(key)
		}
		if !busy || waited {
			return t.revalidate(req, key, e)
		}
		_ = e.Close()
		select {
		case <-other.(chan struct{}):
		case <-req.Context().Done():
			return nil, req.Context().Err()
		}
	}
}

// keyOf keeps apart the entries of users with different credentials.
func keyOf(req *http.Request) string {
	u := req.URL
	return lrudisk.Key(fmt.Sprintf("%q", []any{u.Scheme, u.Host, req.Host, u.RequestURI(), req.Header["Authorization"], req.Header["Cookie"]}))
}

// getOrDownload makes one download for any number of concurrent requests. If that gives no
// entry for req, it returns the server's answer instead.
func (t *transport) getOrDownload(req *http.Request, key string) (*entry, *http.Response, error) {
	own := make(chan *http.Response, 1) // gets a value if it is this request that downloads
	snapshot, err := t.cache.GetOrFill(req.Context(), key, func(ctx context.Context, editor *lrudisk.Editor) error {
		resp, err := t.download(ctx, req, editor)         //nolint:bodyclose // the caller of RoundTrip does
		if (resp != nil || err == nil) && len(own) == 0 { // a fill that is too slow is called again
			own <- resp
		}
		return err
	})
	downloaded := len(own) > 0
	if err == nil {
		e, err := openEntry(snapshot, !downloaded)
		if err == nil && e.Variant == variant(req, e.Header) { // this example keeps one variant of a URL
			return e, nil, nil
		}
		_ = snapshot.Close()
	} else if downloaded && errors.Is(err, errNotShared) {
		return nil, <-own, nil
	} else if !errors.Is(err, errNotShared) && !errors.Is(err, lrudisk.ErrClosed) {
		return nil, nil, err
	}
	resp, err := t.next.RoundTrip(req)
	return nil, resp, err
}

// download writes the response to editor. If it must not be stored, download returns
// errNotShared, and the unread response if that will do for req.
func (t *transport) download(fill context.Context, req *http.Request, editor *lrudisk.Editor) (*http.Response, error) {
	// The download lasts while anyone waits for it, but an unread response is req's alone.
	ctx, cancel := context.WithCancel(context.WithoutCancel(req.Context()))
	stop := context.AfterFunc(fill, cancel)
	resp, err := t.next.RoundTrip(wholeRequest(ctx, req))
	if err != nil {
		cancel()
		return nil, err
	}
	h, tooLarge := newHead(req, resp.Header), t.isTooLarge(resp)
	if h.isStorable(resp) && !tooLarge {
		defer cancel()
		return nil, write(editor, h, resp.Body)
	}
	stop()
	if tooLarge && req.Header.Get("Range") != "" {
		defer cancel()
		return nil, errors.Join(errNotShared, resp.Body.Close())
	}
	context.AfterFunc(req.Context(), cancel)
	return resp, errNotShared
}

func (t *transport) isTooLarge(resp *http.Response) bool {
	return resp.ContentLength > t.cache.Stats().MaxBytes
}

// wholeRequest asks for the whole body, whatever part of it req wants.
func wholeRequest(ctx context.Context, req *http.Request) *http.Request {
	whole := req.Clone(ctx)
	maps.DeleteFunc(whole.Header, func(name string, _ []string) bool { return name == "Range" || strings.HasPrefix(name, "If-") })
	return whole
}

// revalidate answers req with e, or with what has replaced it on the server. It closes e.
func (t *transport) revalidate(req *http.Request, key string, e *entry) (*http.Response, error) {
	conditional := wholeRequest(req.Context(), req)
	for validator, condition := range conditions {
		if v := e.Header.Get(validator); v != "" {
			conditional.Header.Set(condition, v)
		}
	}
	resp, err := t.next.RoundTrip(conditional)
	if err == nil && resp.StatusCode == http.StatusNotModified {
		_ = resp.Body.Close()
		maps.Copy(e.Header, resp.Header)
		e.head = newHead(req, e.Header)
		if editor, err := e.Edit(); err == nil { // or else another request has got there first
			_ = commit(editor, e.head, nil) // at worst it is revalidated again
		}
		return respond(req, e), nil
	}
	_ = e.Close()
	if err != nil || resp.StatusCode >= http.StatusInternalServerError {
		return resp, err // which says nothing about the entry
	}
	editor, err := e.Edit()
	if err != nil {
		return resp, nil
	}
	h := newHead(req, resp.Header)
	if !h.isStorable(resp) || t.isTooLarge(resp) {
		_ = errors.Join(editor.Abort(), t.cache.Remove(key)) // likewise
		return resp, nil
	}
	if commit(editor, h, resp.Body) == nil {
		if snapshot, err := t.cache.Get(key); err == nil {
			if e, err := openEntry(snapshot, false); err == nil {
				return respond(req, e), nil
			}
			_ = snapshot.Close()
		}
	}
	return t.next.RoundTrip(req)
}
