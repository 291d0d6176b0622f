package main

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/larder/larder/lrudisk"
)

// A head is what an entry keeps beside the body, and what HTTP's rules of caching go by.
type head struct {
	Header  http.Header
	Variant string
	Born    time.Time // when the server sent the response, by our clock
}

// conditions has, for each header that names a version, the one that asks whether it is current.
var conditions = map[string]string{"Etag": "If-None-Match", "Last-Modified": "If-Modified-Since"}

func newHead(req *http.Request, response http.Header) head {
	h := head{Header: response.Clone(), Variant: variant(req, response), Born: time.Now().Add(-seconds(response.Get("Age")))}
	if date, err := http.ParseTime(response.Get("Date")); err == nil && date.Before(h.Born) {
		h.Born = date
	}
	for _, name := range append(items(response, "Connection"), "Connection", "Keep-Alive", "Age") {
		h.Header.Del(name)
	}
	return h
}

// isStorable assumes that the cache may serve several users.
func (h head) isStorable(resp *http.Response) bool {
	personal := hasDirective(h.Header, "private") || h.Header.Get("Set-Cookie") != "" || slices.Contains(items(h.Header, "Vary"), "*")
	endless := strings.HasPrefix(h.Header.Get("Content-Type"), "text/event-stream")
	reusable := h.hasValidator() || time.Since(h.Born) < h.lifetime()
	return resp.StatusCode == http.StatusOK && reusable && !personal && !endless && !hasDirective(h.Header, "no-store")
}

func (h head) hasValidator() bool { return h.Header.Get("Etag")+h.Header.Get("Last-Modified") != "" }

// lifetime returns for how long after its birth the response is fresh.
func (h head) lifetime() time.Duration {
	if age, found := maxAge(h.Header); found {
		return age
	}
	expires, err := http.ParseTime(h.Header.Get("Expires"))
	if err != nil {
		return 0
	}
	return expires.Sub(h.Born)
}

func (h head) isFresh(req *http.Request) bool {
	age := time.Since(h.Born)
	wanted, found := maxAge(req.Header)
	return age < h.lifetime() && (!found || age < wanted)
}

// maxAge takes no-cache for an age of 0.
func maxAge(h http.Header) (age time.Duration, found bool) {
	if hasDirective(h, "no-cache") {
		return 0, true
	}
	for _, directive := range items(h, "Cache-Control") {
		if value, ok := strings.CutPrefix(directive, "max-age="); ok {
			return seconds(strings.Trim(value, `"`)), true
		}
	}
	return 0, false
}

// seconds returns 0 for what is no number, and 68 years at most.
func seconds(s string) time.Duration {
	n, err := strconv.ParseUint(s, 10, 31)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return 0
	}
	return time.Duration(n) * time.Second
}

// items returns the items of a header that is a list.
func items(h http.Header, name string) []string {
	return strings.Fields(strings.ReplaceAll(strings.ToLower(strings.Join(h.Values(name), ",")), ",", " "))
}

func hasDirective(h http.Header, directive string) bool {
	return slices.ContainsFunc(items(h, "Cache-Control"), func(item string) bool {
		name, _, _ := strings.Cut(item, "=")
		return name == directive
	})
}

// variant returns those of the request's headers on which the response depends.
func variant(req *http.Request, response http.Header) (v string) {
	for _, name := range items(response, "Vary") {
		v += fmt.Sprintf("%q", req.Header.Values(name))
	}
	return lrudisk.Key(v) // they may be secrets
}
