package main

import (
	"encoding/gob"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"strconv"
	"sync"
	"time"

	"github.com/larder/larder/internal/bench/harness"
)

// distance is added to each request, and is ordinary for S3.
const distance = 50 * time.Millisecond

// A store is an HTTP cache in memory, on loopback. The same streams lie under
// every folder, and one named like "/20ms" delays each answer that long.
type store struct {
	*httptest.Server

	mu      sync.Mutex
	streams map[string][]byte
	traffic traffic
}

type traffic struct{ requests, down, up int }

func newStore() *store {
	s := &store{streams: map[string][]byte{}}
	s.Server = httptest.NewServer(s)
	return s
}

func (s *store) farURL() string { return s.URL + "/" + distance.String() }

// reset gives the store a copy of streams, and returns what it had.
func (s *store) reset(streams map[string][]byte) (had map[string][]byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	had, s.streams = s.streams, map[string][]byte{}
	maps.Copy(s.streams, streams)
	return had
}

// takeTraffic returns the traffic since it was last called.
func (s *store) takeTraffic() traffic {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.traffic
	s.traffic = traffic{}
	return t
}

func (s *store) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	folder, key := path.Split(r.URL.Path)
	if delay, err := time.ParseDuration(path.Base(folder)); err == nil {
		time.Sleep(delay)
	}
	body := make([]byte, max(r.ContentLength, 0))
	if _, err := io.ReadFull(r.Body, body); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	s.mu.Lock()
	if r.Method == http.MethodPut {
		s.streams[key] = body
	}
	stream, found := s.streams[key]
	s.traffic.requests++
	s.traffic.up += len(body)
	if r.Method == http.MethodGet {
		s.traffic.down += len(stream)
	}
	s.mu.Unlock()
	if !found {
		http.NotFound(w, r)
	} else if r.Method != http.MethodPut {
		w.Header().Set("Content-Length", strconv.Itoa(len(stream)))
		_, _ = w.Write(stream) // the client checks what it gets
	}
}

// newSilentStore accepts connections and never answers.
func newSilentStore() *httptest.Server {
	return httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body) // only then does the server notice a hang-up
		<-r.Context().Done()
	}))
}

// kept returns what is in the file at path, or else makes that and writes it there.
func kept[T any](path string, build func() T) (v T) {
	if f, err := os.Open(path); err == nil {
		harness.Check(errors.Join(gob.NewDecoder(f).Decode(&v), f.Close()))
		return v
	}
	v = build()
	f := harness.Must(os.Create(path + ".new"))
	harness.Check(errors.Join(gob.NewEncoder(f).Encode(v), f.Close(), os.Rename(path+".new", path)))
	return v
}
