package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"path"
	"strconv"
	"sync"
	"time"
)

// A store is an HTTP cache in memory, on loopback. The same streams lie under
// every folder, and one named like "/20ms" delays each answer that long.
type store struct {
	*httptest.Server

	mu      sync.Mutex
	streams map[string][]byte
}

func newStore() *store {
	s := &store{streams: map[string][]byte{}}
	s.Server = httptest.NewServer(s)
	return s
}

func (s *store) empty() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.streams)
}

func (s *store) isEmpty() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.streams) == 0
}

func (s *store) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	folder, key := path.Split(r.URL.Path)
	if delay, err := time.ParseDuration(path.Base(folder)); err == nil {
		time.Sleep(delay)
	}
	body, err := io.ReadAll(r.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	s.mu.Lock()
	if r.Method == http.MethodPut {
		s.streams[key] = body
	}
	stream, found := s.streams[key]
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
