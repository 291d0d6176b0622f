package runner

import (
	"bytes"
	"context"
	"errors"
	"io"
	"iter"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/key"
	"github.com/larder/larder/derived/internal/lookup"
	"github.com/larder/larder/internal/crc32c"
)

// A store is the objects of one name's runs. A result is called run/NAME/KEY, and the
// manifests of a base key run/NAME/KEY.0, run/NAME/KEY.1 and so on.
//
// Each has a name of its own, so that no limit but that on the whole cache makes
// configurations or branches evict each other. Manifests are added and not changed, so
// that a machine which has the first still asks the remote for the next. One that only
// reads the remote calls its own KEY.local0 and so on, lest they hide the remote's.
type store struct {
	cache            *derived.Cache
	name             string
	remote, readOnly bool
	fetched          bool // the last result has come from the remote
}

const sharedSeries, localSeries = ".", ".local"

const (
	// maxManifests bounds a series, and so the work of a miss.
	maxManifests = 32

	// maxGap is how many manifests in a row may have been evicted without hiding those after them.
	maxGap = 3

	// maxCommitWait is how long a save may go on once it has all its content. It
	// would wait for good beside a process that was stopped in a transaction.
	maxCommitWait = 10 * time.Second
)

// A reach says where to look.
type reach int

const (
	here     reach = iota
	anywhere       // on the remote too
)

func newStore(opts Options, name string) *store {
	return &store{cache: opts.Cache, name: name, remote: opts.Remote, readOnly: opts.RemoteReadOnly}
}

func objectName(name, key string) string { return "run/" + name + "/" + key }

// Owns reports whether an object of the cache belongs to the runs of this name.
func Owns(name string, o derived.Object) bool {
	rest, ok := strings.CutPrefix(o.Name, objectName(name, ""))
	return ok && len(rest) >= key.Length && !strings.Contains(rest, "/")
}

func (s *store) get(ctx context.Context, key string, mode lookup.Mode) (*derived.Handle, error) {
	return s.cache.Get(lookup.With(ctx, mode), objectName(s.name, key), nil)
}

// access uses an object here without reading it, and reports whether it is there.
func (s *store) access(ctx context.Context, key string, mode lookup.Mode) bool {
	h, err := s.get(ctx, key, mode|lookup.Local)
	return err == nil && h.Close() == nil
}

// result returns a result. It counts only what the remote answers.
func (s *store) result(ctx context.Context, key string, where reach) (*derived.Handle, error) {
	h, err := s.get(ctx, key, lookup.Local|lookup.Uncounted)
	if !errors.Is(err, derived.ErrNotFound) || where == here || !s.remote {
		return h, err
	}
	h, err = s.get(ctx, key, lookup.Uncounted|lookup.RemoteCounted)
	s.fetched = err == nil
	return h, err
}

// countHit counts this run. As for any Get, one that the remote has served was a miss here.
func (s *store) countHit(ctx context.Context, key string) {
	if s.fetched {
		s.countMiss(ctx)
	} else {
		s.access(ctx, key, 0)
	}
}

// countMiss counts this run, by asking for a key that no object has.
func (s *store) countMiss(ctx context.Context) { s.access(ctx, "none", 0) }

// put stores what write writes. An error of write's own is returned as it is.
func (s *store) put(ctx context.Context, key string, write func(io.Writer) error) (derived.ID, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	r, w := io.Pipe()
	var writing sync.WaitGroup
	var writeErr error
	writing.Go(func() {
		writeErr = write(w)
		w.CloseWithError(writeErr)
		select {
		case <-ctx.Done():
		case <-time.After(maxCommitWait):
			cancel(errors.New("another process holds the cache's lock"))
		}
	})
	object, err := s.cache.Save(ctx, objectName(s.name, key), r, derived.SaveOptions{})
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	r.CloseWithError(err)
	cancel(nil)
	writing.Wait()
	if writeErr != nil {
		return object.ID, writeErr
	}
	return object.ID, err
}

// manifests yields those of a base key, with their names.
func (s *store) manifests(ctx context.Context, base string, where reach) iter.Seq2[string, manifest] {
	return func(yield func(string, manifest) bool) {
		for _, series := range []string{sharedSeries, localSeries} {
			mode := lookup.Uncounted
			if where == here || series == localSeries {
				mode |= lookup.Local
			}
			for i, gap := 0, 0; i < maxManifests && gap <= maxGap; i++ {
				name := base + series + strconv.Itoa(i)
				stored, err := s.read(ctx, name, mode)
				if err != nil {
					mode |= lookup.Local // the remote is not worth a request for each gap
					gap++
					continue
				}
				gap = 0
				if !yield(name, manifestIn(stored)) {
					return
				}
			}
		}
	}
}

func (s *store) read(ctx context.Context, key string, mode lookup.Mode) ([]byte, error) {
	h, err := s.get(ctx, key, mode)
	if err != nil {
		return nil, err
	}
	defer func() { _ = h.Close() }()
	return io.ReadAll(h)
}

// addManifest makes sure that m is among those of base, and returns its name. The caller holds the lock on base.
func (s *store) addManifest(ctx context.Context, base string, m manifest) (name string, err error) {
	stored, taken := m.encode(), make(map[string]bool)
	for name, known := range s.manifests(ctx, base, here) {
		if bytes.Equal(known.encode(), stored) {
			return name, nil
		}
		taken[name] = true
	}
	series := base + sharedSeries
	if s.readOnly {
		series = base + localSeries
	}
	free := 0
	for taken[series+strconv.Itoa(free)] {
		free++
	}
	if free == maxManifests {
		free = int(crc32c.Checksum(stored) % maxManifests) // any of them may go
	}
	name = series + strconv.Itoa(free)
	_, err = s.put(ctx, name, func(w io.Writer) error {
		_, err := w.Write(stored)
		return err
	})
	return name, err
}
