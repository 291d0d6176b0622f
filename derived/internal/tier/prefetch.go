package tier

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// What has been fetched ahead and not used may reach firstAllowance. Each
	// object that a list foretold adds perHit, which is what a slow link moves
	// in the round trip that it saved, and twice its own size.
	firstAllowance = 1 << 20
	perHit         = 64 << 10
	headStart      = 12 << 20 // more, for an empty cache that has found a list of its own topic
	minCharge      = 2 << 10  // for a request, however small its answer

	maxHeld        = 64 << 20 // bytes in memory, unless the cache's limit is lower
	maxHeldContent = 16 << 20 // larger content is streamed when it is asked for

	// freshFor is how long a record may wait to be used, unless objects are
	// interchangeable. Another machine may replace it meanwhile.
	freshFor = 5 * time.Second

	maxAsked = 2 * maxListEntries
)

// A prefetcher fetches what earlier sessions went on to use after the object
// that this session is asking for.
//
// It holds compressed streams in memory and saves nothing. An object enters the
// cache only when it is asked for, by the same checks as any other, so a wrong
// guess evicts nothing.
type prefetcher struct {
	ctx    context.Context
	client *client
	link   *Link
	survey func([]Identity) ([]bool, int64)

	fetches   atomic.Int64
	olderOnce sync.Once
	ready     chan struct{} // closed when the newest lists have been loaded
	older     root          // the other lists; fixed once ready is closed
	capacity  atomic.Int64  // for the bytes held

	mu          sync.Mutex
	loading     chan struct{} // closed when the last try to load the newest lists ended
	loadTries   int
	lists       []*loadedList
	asked       map[string]bool // keys of records that this session has used, saved or fetched
	lastFetched string
	allowance   int64 // bytes that may still be fetched ahead
	downloads   downloads
}

func newPrefetcher(ctx context.Context, c *client, link *Link, survey func([]Identity) ([]bool, int64)) *prefetcher {
	p := &prefetcher{
		ctx: ctx, client: c, link: link, survey: survey,
		ready: make(chan struct{}), asked: make(map[string]bool), allowance: firstAllowance,
	}
	p.capacity.Store(maxHeld)
	p.downloads.init(ctx, c, &p.mu)
	return p
}

// A standing is what the lists say of an object.
type standing int

const (
	unknown standing = iota // they have not been loaded, or this session has seen the object before
	named
	unlisted
)

// A fetched is a record, and where it came from.
type fetched struct {
	record []byte
	pack   *packRef // nil if it came from its own key
}

// take returns key's record if that was fetched ahead, and fetches further ahead.
func (p *prefetcher) take(ctx context.Context, key string) (fetched, standing) {
	d, e, standing := p.demand(key)
	if d == nil || !d.wait(ctx) {
		return fetched{}, standing
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	var got fetched
	switch {
	case d.pack != nil && e.place < uint32(len(d.pack)):
		got = fetched{d.pack[e.place], e.pack}
	case p.link.Interchangeable || time.Since(d.started) <= freshFor:
		got.record = d.data
	}
	p.downloads.releaseLocked(d)
	if got.record != nil {
		p.allowance += max(int64(len(got.record)), minCharge)
	} else if l, at := p.bestLocked(key); l != nil && d.isPack {
		p.advanceLocked(l, at+1) // for the other records of a lost pack
	}
	return got, standing
}

// demand notes that key is needed now, and returns the download that has its record.
func (p *prefetcher) demand(key string) (*prefetch, entry, standing) {
	isReady := isClosed(p.ready) // before the lists are read, since it promises that they are there
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.asked[key] || len(p.asked) >= maxAsked {
		return nil, entry{}, unknown
	}
	p.lastFetched = key
	l, at := p.bestLocked(key)
	if l == nil {
		p.askLocked(key)
		if isReady {
			return nil, entry{}, unlisted
		}
		return nil, entry{}, unknown
	}

	e := &l.entries[at]
	if !e.scheduled {
		// The session has left the path that the downloads were on.
		p.downloads.trimLocked(p.capacity.Load() / 2)
		p.scheduleLocked(e)
		l.next = at + 1
	}
	p.askLocked(key)
	p.allowance += perHit + 2*(int64(e.recordSize)+min(e.contentSize, maxHeldContent))
	d := p.downloads.hurryLocked(key)
	if d == nil && e.fromPack {
		d = p.downloads.hurryLocked(e.pack.id.key())
	}
	if e.contentSize > 0 {
		p.downloads.hurryLocked(contentKey(e.digest))
	}
	p.advanceLocked(l, max(l.next, at+1))
	return d, e.entry, named
}

// takeContent returns the stream of key if it was fetched ahead.
func (p *prefetcher) takeContent(ctx context.Context, key string) []byte {
	p.mu.Lock()
	d := p.downloads.hurryLocked(key)
	p.mu.Unlock()
	if d == nil || !d.wait(ctx) {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.downloads.releaseLocked(d)
	p.allowance += int64(len(d.data))
	return d.data
}

// skip notes that this session has an object already. What was fetched ahead
// for it is never used, since it may be older.
func (p *prefetcher) skip(key string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.asked[key] && len(p.asked) < maxAsked {
		p.askLocked(key)
	}
}

func (p *prefetcher) askLocked(key string) {
	p.asked[key] = true
	for _, l := range p.lists {
		if _, ok := l.places[key]; ok {
			l.score++
		}
	}
}

// bestLocked returns the best of the lists that name key, and key's place in it.
func (p *prefetcher) bestLocked(key string) (best *loadedList, place int) {
	for _, l := range p.lists {
		if at, ok := l.places[key]; ok && (best == nil || l.isBetterThan(best)) {
			best, place = l, at
		}
	}
	return best, place
}

// advanceLocked fetches l's entries from that place on, as far as is allowed.
func (p *prefetcher) advanceLocked(l *loadedList, from int) {
	for l.next = from; l.next < len(l.entries); l.next++ {
		e := &l.entries[l.next]
		if e.fromPack && p.downloads.lost[e.pack.id.key()] {
			e.fromPack, e.scheduled = false, false
		}
		if e.scheduled || e.local || p.asked[e.key] {
			continue
		}
		if p.allowance <= 0 || p.downloads.held >= p.capacity.Load() {
			return
		}
		p.scheduleLocked(e)
	}
}

func (p *prefetcher) scheduleLocked(e *listed) {
	e.scheduled = true
	room := p.capacity.Load() - p.downloads.held
	charge := func(key string, size int64, packUsers int) {
		if p.downloads.addLocked(key, size, packUsers, room) {
			p.allowance -= max(size, minCharge)
			room -= size
		}
	}
	if e.fromPack {
		charge(e.pack.id.key(), int64(e.pack.size), max(e.packUsers, 1))
	} else {
		charge(e.key, int64(e.recordSize), 0)
	}
	if e.contentSize > 0 && e.contentSize <= maxHeldContent {
		charge(contentKey(e.digest), e.contentSize, 0)
	}
}

// stop ends the downloads. The lists stay, for the session's own list.
func (p *prefetcher) stop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.downloads.stopLocked()
}
