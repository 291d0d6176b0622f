package runner

import (
	"context"
	"errors"
	"hash/crc32"
	"io"
	"iter"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/larder/larder/derived"
)

// maxLists bounds the lists of one base key, and so the work of a miss.
const maxLists = 32

// maxCommitWait is how long a save may go on once it has all its content. It
// would wait for good beside a process that was stopped in a transaction.
const maxCommitWait = 5 * time.Second

// results are the objects of one name's runs. A result is called run/NAME/KEY,
// and the lists of a base key run/NAME/KEY.0, run/NAME/KEY.1 and so on.
//
// Each has a name of its own, so that no limit but that on the whole cache makes
// configurations or branches evict each other. Lists are added and not changed,
// so that a machine which has the first still asks the remote for the next.
type results struct {
	cache  *derived.Cache
	name   string
	remote bool
}

func objectName(name, key string) string { return "run/" + name + "/" + key }

// A reach says where to look.
type reach bool

const (
	here     reach = false
	anywhere reach = true // on the remote too
)

// find looks for an object without counting a hit or a miss.
func (s results) find(key string) (id derived.ID, err error) {
	err = derived.ErrNotFound
	for o, failure := range s.cache.Find(derived.Query{Name: objectName(s.name, key)}) {
		id, err = o.ID, failure
	}
	return id, err
}

// get returns a result. Only a hit is counted, unless the remote is asked.
func (s results) get(ctx context.Context, key string, where reach) (*derived.Handle, error) {
	if where == here || !s.remote {
		if _, err := s.find(key); err != nil {
			return nil, err
		}
	}
	return s.cache.Get(ctx, objectName(s.name, key), nil)
}

// countMiss makes the statistics show one miss for a run. Asking a remote has done that already.
func (s results) countMiss(ctx context.Context, key string) {
	if s.remote {
		return
	}
	if h, err := s.cache.Get(ctx, objectName(s.name, key), nil); err == nil {
		_ = h.Close() // it could not be used
	}
}

func (s results) put(ctx context.Context, key string, write func(io.Writer) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	r, w := io.Pipe()
	var writing sync.WaitGroup
	writing.Go(func() {
		w.CloseWithError(write(w))
		select {
		case <-ctx.Done():
		case <-time.After(maxCommitWait):
			cancel(errors.New("another process holds the cache's lock"))
		}
	})
	_, err := s.cache.Save(ctx, objectName(s.name, key), r, derived.SaveOptions{})
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	r.CloseWithError(err)
	cancel(nil)
	writing.Wait()
	return err
}

func listKey(base string, i int) string { return base + "." + strconv.Itoa(i) }

// lists yields the lists of a base key, up to the first that cannot be read.
// A list is its paths, each followed by a zero byte.
func (s results) lists(ctx context.Context, base string, where reach) iter.Seq[[]string] {
	return func(yield func([]string) bool) {
		for i := range maxLists {
			h, err := s.openList(ctx, listKey(base, i), where)
			if err != nil {
				return
			}
			text, err := io.ReadAll(h)
			_ = h.Close() // which returns nil
			paths := strings.Split(string(text), "\x00")
			if err != nil || !yield(paths[:len(paths)-1]) {
				return
			}
		}
	}
}

func (s results) openList(ctx context.Context, key string, where reach) (*derived.Handle, error) {
	if s.remote {
		return s.get(ctx, key, where) // which also keeps it on the remote
	}
	id, err := s.find(key)
	if err != nil {
		return nil, err
	}
	return s.cache.Open(id) // a list alone is no hit
}

// addList makes sure that list is among those of base. The caller holds the lock on base.
func (s results) addList(ctx context.Context, base string, list []string) error {
	next := 0
	for known := range s.lists(ctx, base, here) {
		if slices.Equal(known, list) {
			return nil
		}
		next++
	}
	var text []byte
	for _, path := range list {
		text = append(append(text, path...), 0)
	}
	if next == maxLists {
		next = int(crc32.ChecksumIEEE(text) % maxLists) // any of them may go
	}
	return s.put(ctx, listKey(base, next), func(w io.Writer) error {
		_, err := w.Write(text)
		return err
	})
}
