package main

import (
	"encoding/gob"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"time"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/internal/remotetest"
)

// distance is added to each request, and is ordinary for S3.
const distance = 50 * time.Millisecond

// A store is an HTTP cache in memory, on loopback, which can also be reached from afar.
type store struct {
	remotetest.Store
	near, far *httptest.Server
}

func newStore() *store {
	s := new(store)
	s.near = httptest.NewServer(s)
	s.far = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(distance)
		s.ServeHTTP(w, r)
	}))
	return s
}

func (s *store) close() {
	s.near.Close()
	s.far.Close()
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
