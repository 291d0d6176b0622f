package tier

import (
	"context"
	"errors"
	"sync"
	"time"
)

// maxPrefetches is how many downloads run at once. One that a fetch is waiting
// for starts regardless.
const maxPrefetches = 64

// A prefetch is one stream that is fetched ahead.
type prefetch struct {
	key    string
	isPack bool
	done   chan struct{}

	// These belong to downloads.mu.
	size   int64 // as expected, and then as it came
	users  int   // predictions that need it
	pinned bool  // it is a pack that later predictions will need

	// These are fixed once done is closed. After a failure there is no data or pack.
	started time.Time
	data    []byte
	pack    pack
	absent  bool // the remote has no such stream
}

// downloads runs prefetches in order, and holds their results for as long as they have users.
type downloads struct {
	ctx    context.Context
	cancel context.CancelFunc
	client *client
	onDone func(*prefetch) // is called with mu held

	mu      *sync.Mutex // the prefetcher's
	byKey   map[string]*prefetch
	waiting []*prefetch
	running int
	width   int             // how many may run
	held    int64           // the sizes of those in byKey
	failed  map[string]bool // packs that could not be had; true if that is for good
}

func newDownloads(ctx context.Context, c *client, mu *sync.Mutex, onDone func(*prefetch)) *downloads {
	s := &downloads{
		client: c, onDone: onDone, mu: mu, width: maxPrefetches,
		byKey: make(map[string]*prefetch), failed: make(map[string]bool),
	}
	s.ctx, s.cancel = context.WithCancel(ctx)
	return s
}

// A stream is something on the remote that may be fetched ahead. The zero stream is none.
type stream struct {
	key    string
	size   int64 // may be an estimate
	isPack bool
}

func packStream(p *packRef) stream { return stream{p.id.key(), int64(p.size), true} }

func (s *downloads) hasFailedLocked(packKey string) bool {
	_, failed := s.failed[packKey]
	return failed
}

// isNewLocked reports whether acquiring want would start a download.
func (s *downloads) isNewLocked(want stream) bool { return want.key != "" && s.byKey[want.key] == nil }

// acquireLocked returns the download of want, which it queues if need be, or nil for the zero stream.
func (s *downloads) acquireLocked(want stream) *prefetch {
	if s.isNewLocked(want) {
		d := &prefetch{key: want.key, size: want.size, isPack: want.isPack, pinned: want.isPack, done: make(chan struct{})}
		s.byKey[d.key] = d
		s.held += d.size
		s.waiting = append(s.waiting, d)
		s.dispatchLocked()
	}
	d := s.byKey[want.key]
	if d != nil {
		d.users++
	}
	return d
}

// releaseLocked undoes acquireLocked.
func (s *downloads) releaseLocked(d *prefetch) {
	if d != nil {
		d.users--
		s.dropIfUnusedLocked(d)
	}
}

// unpinLocked lets a pack go with its last user.
func (s *downloads) unpinLocked(key string) {
	if d := s.byKey[key]; d != nil {
		d.pinned = false
		s.dropIfUnusedLocked(d)
	}
}

func (s *downloads) dropIfUnusedLocked(d *prefetch) {
	if d.users == 0 && !d.pinned && s.byKey[d.key] == d {
		delete(s.byKey, d.key)
		s.held -= d.size
	}
}

func (s *downloads) dispatchLocked() {
	for s.running < s.width && len(s.waiting) > 0 && s.ctx.Err() == nil {
		d := s.waiting[0]
		s.waiting[0], s.waiting = nil, s.waiting[1:]
		if s.byKey[d.key] == d {
			s.startLocked(d)
		}
	}
}

// startLocked starts d, unless it is nil or has started.
func (s *downloads) startLocked(d *prefetch) {
	if d != nil && d.started.IsZero() {
		d.started = time.Now()
		s.running++
		size := d.size
		s.client.background.start(func() { s.run(d, size) })
	}
}

func (s *downloads) run(d *prefetch, size int64) {
	data, records, err := s.get(stream{d.key, size, d.isPack})

	s.mu.Lock()
	defer s.mu.Unlock()
	d.pack, d.absent = records, errors.Is(err, errAbsent)
	if err == nil && !d.isPack {
		d.data = data
	}
	if err != nil && d.isPack && s.ctx.Err() == nil {
		s.failed[d.key] = !mayPass(err)
	}
	if s.byKey[d.key] == d {
		s.held += int64(len(data)) - d.size
	}
	d.size = int64(len(data))
	close(d.done)

	s.running--
	if kind, _ := classify(err); kind == final {
		s.width = min(s.width+1, maxPrefetches)
	} else if kind != transient {
		s.width = max(s.width/2, 1) // the remote or the link is overloaded, and fetches come first
	}
	s.onDone(d)
	s.dispatchLocked()
}

var errOutgrown = errors.New("the stream is much larger than its list says")

// get returns a stream or, if that is a pack, its body and the records in it.
func (s *downloads) get(want stream) (data []byte, records pack, err error) {
	// A stream may have been replaced, and a size may be an estimate.
	limit := 4*want.size + 64<<10
	err = retry(s.ctx, briefly, func() (err error) {
		data, err = s.client.getAll(s.ctx, want.key, want.size, limit)
		return err
	})
	switch {
	case err != nil:
		return nil, nil, err
	case int64(len(data)) > limit:
		return nil, nil, errOutgrown
	case !want.isPack:
		return data, nil, nil
	}
	data, err = unseal(s.client.zstd, packMagic, data)
	if err != nil {
		return nil, nil, err
	}
	records, err = decodePack(data)
	return data, records, err
}
