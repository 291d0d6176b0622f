// Package remotetest is the HTTP store that tests and benchmarks use as a remote.
//
//	var store remotetest.Store
//	server := httptest.NewServer(&store)
//	defer server.Close()
//
// A test that needs faults, delays or credentials wraps it in a handler of its own.
package remotetest

import (
	"io"
	"maps"
	"net/http"
	"strconv"
	"sync"
)

// A Store is the least that a server has to do: it answers GET and HEAD with
// what PUT stored under the same path. The zero Store is empty, and is safe for
// concurrent use.
type Store struct {
	mu      sync.Mutex
	streams map[string][]byte // by escaped path
	traffic Traffic
}

// Traffic counts requests, and the bytes of their streams.
type Traffic struct{ Requests, Down, Up int }

// ServeHTTP refuses a PUT of unknown length, as S3 does.
func (s *Store) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body := make([]byte, max(r.ContentLength, 0))
	_, err := io.ReadFull(r.Body, body)
	if err != nil || r.ContentLength < 0 {
		w.WriteHeader(http.StatusLengthRequired)
		return
	}
	stream, found := s.exchange(r.Method, r.URL.EscapedPath(), body)
	switch {
	case r.Method == http.MethodPut:
		w.WriteHeader(http.StatusCreated)
	case found:
		w.Header().Set("Content-Length", strconv.Itoa(len(stream)))
		_, _ = w.Write(stream) // the client checks what it gets
	default:
		http.NotFound(w, r)
	}
}

func (s *Store) exchange(method, path string, body []byte) (stream []byte, found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	stream, found = s.streams[path]
	s.traffic.Requests++
	switch method {
	case http.MethodGet:
		s.traffic.Down += len(stream)
	case http.MethodPut:
		if s.streams == nil {
			s.streams = make(map[string][]byte)
		}
		s.streams[path] = body
		s.traffic.Up += len(body)
	}
	return stream, found
}

// Stream returns what is stored under a path, or nil. The caller must not change it.
func (s *Store) Stream(path string) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.streams[path]
}

// Streams returns all that is stored, by path. The caller may change the map, but not the bytes.
func (s *Store) Streams() map[string][]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.streams)
}

// Replace swaps the stream under a path for another, or deletes it if that is nil.
func (s *Store) Replace(path string, stream []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if stream == nil {
		delete(s.streams, path)
	} else {
		s.streams[path] = stream
	}
}

// Reset makes the store hold exactly these streams, and sets its traffic to zero.
func (s *Store) Reset(streams map[string][]byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.streams, s.traffic = maps.Clone(streams), Traffic{}
}

// TakeTraffic returns the traffic so far, and sets it to zero.
func (s *Store) TakeTraffic() Traffic {
	s.mu.Lock()
	defer s.mu.Unlock()
	traffic := s.traffic
	s.traffic = Traffic{}
	return traffic
}
