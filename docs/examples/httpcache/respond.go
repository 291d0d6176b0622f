package main

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strconv"
	"time"
)

// respond answers req from e, which it closes when the body has been read or closed.
// http.ServeContent deals with ranges and conditions, and a pipe turns what it
// writes into a response.
func respond(req *http.Request, e *entry) *http.Response {
	resp := &http.Response{Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Request: req, Header: make(http.Header), ContentLength: -1}
	maps.Copy(resp.Header, e.Header)
	resp.Header.Del("Content-Length") // it may be that of a range
	if e.cached {
		resp.Header.Set("Age", strconv.Itoa(int(time.Since(e.Born).Seconds())))
		resp.Header.Set(hitHeader, "1")
	}
	modified, err := http.ParseTime(e.Header.Get("Last-Modified"))
	if err != nil {
		modified = e.Committed()
	}
	body, pipe := io.Pipe()
	w := &responseWriter{PipeWriter: pipe, resp: resp, started: make(chan struct{})}
	go func() {
		defer func() { _ = pipe.Close() }() // it keeps an earlier error
		defer func() { _ = e.Close() }()
		http.ServeContent(w, req, "", modified, reportingReader{e.ReadSeeker(bodyValue), pipe})
	}()
	<-w.started
	resp.Body = body
	return resp
}

// A reportingReader gives its errors to the reader of the body, as
// http.ServeContent would only stop.
type reportingReader struct {
	io.ReadSeeker
	pipe *io.PipeWriter
}

func (r reportingReader) Read(p []byte) (int, error) {
	n, err := r.ReadSeeker.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		r.pipe.CloseWithError(err)
	}
	return n, err
}

// A responseWriter relies on its user to call WriteHeader, once.
type responseWriter struct {
	*io.PipeWriter
	resp    *http.Response
	started chan struct{}
}

func (w *responseWriter) Header() http.Header { return w.resp.Header }

func (w *responseWriter) WriteHeader(status int) {
	w.resp.StatusCode, w.resp.Status = status, fmt.Sprint(status, " ", http.StatusText(status))
	if n, err := strconv.ParseInt(w.Header().Get("Content-Length"), 10, 64); err == nil {
		w.resp.ContentLength = n
	}
	close(w.started)
}
