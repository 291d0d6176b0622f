package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/larder/larder/lrudisk"
)

// An entry has two values, which are committed together or not at all.
const (
	headValue = iota
	bodyValue
	valueCount
)

// hitHeader marks a response that came from the cache.
const hitHeader = "X-From-Cache"

// A transport caches whole responses, and answers range requests from them. One
// with a max-age is served until it expires; one with only an ETag is revalidated
// at each use. It is an example, not all of RFC 9111. Trouble with the cache costs
// a download, not the request, unless a body turns out damaged as it is read.
type transport struct {
	cache *lrudisk.Cache
	next  http.RoundTripper
}

var errNoStore = errors.New("the response must not be stored")

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.Method != http.MethodGet || hasDirective(req.Header, "no-store") {
		return t.next.RoundTrip(req)
	}
	// Users with different credentials never share an entry.
	key := lrudisk.Key(fmt.Sprintf("%s %q %q", req.URL, req.Header["Authorization"], req.Header["Cookie"]))
	e, err := t.getOrDownload(req, key)
	if err == nil && e.cached && !t.isCurrent(req, e) {
		_ = errors.Join(e.Close(), t.cache.Remove(key)) // at worst it is served once more
		e, err = t.getOrDownload(req, key)
	}
	if err == nil && e.Variant != variant(req, e.Header) {
		_ = e.Close()
		return t.next.RoundTrip(req) // this example keeps one variant of a URL
	}
	if errors.Is(err, errNoStore) || errors.Is(err, lrudisk.ErrCorrupt) {
		return t.next.RoundTrip(req)
	}
	if err != nil {
		return nil, err
	}
	return respond(req, e), nil
}

// An entry is a stored response.
type entry struct {
	*lrudisk.Snapshot
	head
	cached bool // it was there before the request
}

type head struct {
	Status  int
	Header  http.Header
	Variant string
}

// getOrDownload makes one download for any number of concurrent requests.
func (t *transport) getOrDownload(req *http.Request, key string) (*entry, error) {
	snapshot, err := t.cache.Get(key)
	cached := err == nil
	if !cached {
		snapshot, err = t.cache.GetOrFill(req.Context(), key, func(ctx context.Context, editor *lrudisk.Editor) error {
			return t.download(wholeRequest(ctx, req), editor)
		})
	}
	if err != nil {
		return nil, err
	}
	e := &entry{Snapshot: snapshot, cached: cached}
	data, err := snapshot.Bytes(headValue)
	if err == nil && json.Unmarshal(data, &e.head) != nil {
		err = errors.Join(lrudisk.ErrCorrupt, t.cache.Remove(key))
	}
	if err != nil {
		return nil, errors.Join(err, snapshot.Close())
	}
	return e, nil
}

// wholeRequest asks for the whole body, whatever part of it req wants.
func wholeRequest(ctx context.Context, req *http.Request) *http.Request {
	whole := req.Clone(ctx)
	maps.DeleteFunc(whole.Header, func(name string, _ []string) bool { return name == "Range" || strings.HasPrefix(name, "If-") })
	return whole
}

func (t *transport) download(req *http.Request, editor *lrudisk.Editor) error {
	resp, err := t.next.RoundTrip(req)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }()
	if hasDirective(resp.Header, "no-store") || resp.Header.Get("Vary") == "*" {
		return errNoStore
	}
	switch age := maxAge(resp.Header); {
	case resp.StatusCode != http.StatusOK || age == 0 && resp.Header.Get("Etag") == "":
		editor.SetExpires(time.Unix(0, 0)) // only those who are waiting get it
	case age > 0:
		editor.SetExpires(time.Now().Add(age))
	}
	data, err := json.Marshal(head{resp.StatusCode, resp.Header, variant(req, resp.Header)})
	if err != nil {
		return err
	}
	body, err := editor.Writer(bodyValue)
	if err != nil {
		return err
	}
	_, err = io.Copy(body, resp.Body)
	return errors.Join(err, editor.Set(headValue, data))
}

// isCurrent asks the server, unless the entry has a time of expiry to go by.
func (t *transport) isCurrent(req *http.Request, e *entry) bool {
	if !e.Expires().IsZero() && !hasDirective(req.Header, "no-cache") {
		return true
	}
	conditional := wholeRequest(req.Context(), req)
	conditional.Method = http.MethodHead
	conditional.Header.Set("If-None-Match", e.Header.Get("Etag"))
	resp, err := t.next.RoundTrip(conditional)
	if err != nil {
		return false
	}
	_ = resp.Body.Close()
	return resp.StatusCode == http.StatusNotModified
}

// items returns the items of a header that is a list.
func items(h http.Header, name string) []string {
	return strings.FieldsFunc(strings.ToLower(strings.Join(h.Values(name), ",")), func(r rune) bool { return r == ',' || r == ' ' })
}

func hasDirective(h http.Header, directive string) bool {
	return slices.Contains(items(h, "Cache-Control"), directive)
}

func maxAge(h http.Header) time.Duration {
	for _, directive := range items(h, "Cache-Control") {
		if seconds, ok := strings.CutPrefix(directive, "max-age="); ok && !hasDirective(h, "no-cache") {
			age, _ := time.ParseDuration(seconds + "s") // 0 if it is no number
			return max(age, 0)
		}
	}
	return 0
}

// variant returns those of the request's headers on which the response depends.
func variant(req *http.Request, response http.Header) (v string) {
	for _, name := range items(response, "Vary") {
		v += fmt.Sprintf("%q", req.Header.Values(name))
	}
	return lrudisk.Key(v) // they may be secrets
}
