package tier

import (
	"context"
	"sync"
	"time"
)

// maxPrefetches is how many downloads run at once. One that a fetch is waiting
// for starts regardless.
const maxPrefetches = 48

// A prefetch is one stream that is fetched ahead.
type prefetch struct {
	key     string
	size    int64 // as expected, and then as it came
	isPack  bool
	users   int // entries that need it and have not been taken
	started time.Time
	done    chan struct{}

	// These are set before done is closed, and are nil after a failure.
	data []byte
	pack pack
}

func (d *prefetch) wait(ctx context.Context) bool {
	select {
	case <-d.done:
		return true
	case <-ctx.Done():
		return false
	}
}

// downloads runs prefetches in order, and holds their results.
type downloads struct {
	ctx    context.Context
	cancel context.CancelFunc
	client *client

	mu      *sync.Mutex // the prefetcher's
	byKey   map[string]*prefetch
	waiting []*prefetch
	running int
	held    int64           // the sizes of those in byKey
	lost    map[string]bool // packs that could not be had
}

func (s *downloads) init(ctx context.Context, c *client, mu *sync.Mutex) {
	s.ctx, s.cancel = context.WithCancel(ctx)
	s.client, s.mu = c, mu
	s.byKey, s.lost = make(map[string]*prefetch), make(map[string]bool)
}

// addLocked reports whether it has queued a new download, which must fit in
// room. For a pack, packUsers is how many of its records are wanted; else it is zero.
func (s *downloads) addLocked(key string, size int64, packUsers int, room int64) bool {
	if d := s.byKey[key]; d != nil {
		if !d.isPack {
			d.users++
		}
		return false
	}
	if size > room || s.lost[key] || s.ctx.Err() != nil {
		return false
	}
	d := &prefetch{key: key, size: size, isPack: packUsers > 0, users: max(packUsers, 1), done: make(chan struct{})}
	s.byKey[key] = d
	s.held += size
	s.waiting = append(s.waiting, d)
	s.dispatchLocked()
	return true
}

func (s *downloads) dispatchLocked() {
	for s.running < maxPrefetches && len(s.waiting) > 0 {
		d := s.waiting[0]
		s.waiting = s.waiting[1:]
		if s.byKey[d.key] == d {
			s.hurryLocked(d.key)
		}
	}
}

// hurryLocked returns key's download, if there is one, and starts it if it is waiting.
func (s *downloads) hurryLocked(key string) *prefetch {
	d := s.byKey[key]
	if d != nil && d.started.IsZero() {
		d.started = time.Now()
		s.running++
		size := d.size
		s.client.background.start(func() { s.run(d, size) })
	}
	return d
}

func (s *downloads) run(d *prefetch, size int64) {
	// A stream may have been replaced, and a size may be an estimate.
	limit := 4*size + 64<<10
	var data []byte
	err := retry(s.ctx, func() (err error) {
		data, err = s.client.getAll(s.ctx, d.key, size, limit)
		return err
	})
	var records pack
	if err == nil && d.isPack {
		data, err = unseal(s.client.zstd, packMagic, data)
	}
	if err == nil && d.isPack {
		records, err = decodePack(data)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	defer close(d.done)
	s.running--
	switch {
	case err == nil && d.isPack:
		d.pack = records
	case err == nil && int64(len(data)) <= limit:
		d.data = data
	case d.isPack && s.ctx.Err() == nil:
		s.lost[d.key] = true
	}
	if s.byKey[d.key] == d {
		s.held += int64(len(data)) - d.size
	}
	d.size = int64(len(data))
	if kind, _ := classify(err); kind != final && kind != transient {
		s.stopLocked() // the remote or the link is overloaded, and fetches come first
	}
	s.dispatchLocked()
}

// releaseLocked notes that one user of d has had it.
func (s *downloads) releaseLocked(d *prefetch) {
	d.users--
	if d.users <= 0 {
		s.dropLocked(d)
	}
}

func (s *downloads) dropLocked(d *prefetch) {
	if s.byKey[d.key] == d {
		delete(s.byKey, d.key)
		s.held -= d.size
	}
}

// trimLocked drops streams that nobody has come for, until at most limit bytes are held.
func (s *downloads) trimLocked(limit int64) {
	for _, d := range s.byKey {
		if s.held <= limit {
			return
		}
		s.dropLocked(d)
	}
}

func (s *downloads) stopLocked() {
	s.cancel()
	s.waiting = nil
	for _, d := range s.byKey {
		if d.started.IsZero() {
			s.dropLocked(d)
		}
	}
}
