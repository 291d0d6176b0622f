package tier

import (
	"context"
	"slices"
	"sync"
)

const (
	// What has been fetched ahead and not used may reach firstAllowance. Each
	// object that a list foretold adds perHit, which is what a slow link moves
	// in the round trip that it saved, and three times its own size.
	firstAllowance = 1 << 20
	perHit         = 64 << 10
	headStart      = 12 << 20 // at most, more for a session with good reason to trust a list
	minCharge      = 2 << 10  // for a request, however small its answer

	maxHeld        = 64 << 20 // bytes in memory, unless the cache's limit is lower
	maxHeldContent = 16 << 20 // larger content is streamed when it is asked for
)

// A prefetcher fetches what earlier sessions went on to use after the object
// that this session is asking for. It holds the streams in memory, compressed,
// until a fetch claims them or the preSaver has put them in the cache.
type prefetcher struct {
	loader *loader
	link   *Link
	cache  Cache
	reads  *breaker

	mu          sync.Mutex
	lists       listSet
	downloads   *downloads
	saver       *preSaver
	predictions map[string]*prediction // those that are not retired, by key
	order       []*prediction          // oldest first; some may be retired
	lastFetched string

	hasHeadStart  bool
	hasFirstPacks bool  // they have been asked for
	wantsRecords  bool  // some fetch would accept a record that was fetched ahead
	allowance     int64 // bytes that may still be fetched ahead
	capacity      int64 // for the bytes held
}

func newPrefetcher(h *health, link *Link, cache Cache) *prefetcher {
	p := &prefetcher{
		link: link, cache: cache, reads: &h.reads,
		lists: listSet{asked: make(map[string]bool)}, predictions: make(map[string]*prediction),
		wantsRecords: link.Interchangeable, allowance: firstAllowance,
	}
	p.loader = &loader{
		ctx: h.ctx, client: h.client, link: link, cache: cache,
		onRoot: p.open, onLists: p.follow, ready: make(chan struct{}),
	}
	p.downloads = newDownloads(h.ctx, h.client, &p.mu, p.arrivedLocked)
	p.saver = &preSaver{ctx: p.downloads.ctx, client: h.client, cache: cache, mu: &p.mu, onSaved: p.savedLocked}
	return p
}

// A listing is what the lists say of an object.
type listing int

const (
	notLoaded listing = iota // or this session has asked for the object before
	named
	unlisted
)

// claim notes that key is needed now, and fetches further ahead. It returns
// key's prediction, if there is one, which the caller must release.
func (p *prefetcher) claim(key string, fresh Freshness) (*prediction, listing) {
	isReady := p.loader.isReady() // before the lists are read, since it promises that they are there
	p.mu.Lock()
	defer p.mu.Unlock()
	if fresh == Recent && !p.wantsRecords {
		p.wantsRecords = true
		p.dropOldestLocked(-1) // they have no records
	}
	if !p.lists.ask(key) {
		return nil, notLoaded
	}
	p.lastFetched = key
	l, at := p.lists.best(key)
	switch {
	case l == nil && isReady:
		return nil, unlisted
	case l == nil:
		return nil, notLoaded
	}

	p.grantHeadStartLocked(int64(l.score-1) * perHit) // for the hits in the cache that have matched the list
	found := p.predictions[key]
	if !p.reads.isClosed() && (found == nil || !found.hasArrived()) {
		p.dropLocked(found) // nobody is to wait for a remote that is failing
		return nil, named
	}
	if found == nil {
		// The session has left the path that the downloads were on.
		p.dropOldestLocked(p.capacity / 2)
		found = p.predictLocked(&l.entries[at])
		l.next = at + 1
	}
	p.downloads.startLocked(found.record)
	p.downloads.startLocked(found.content)
	p.retireLocked(found)
	p.rewardLocked(found)
	return found, named
}

// release frees what a claimed prediction holds. It may be nil.
func (p *prefetcher) release(claimed *prediction) {
	if claimed != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.freeLocked(claimed)
		p.advancePastLocked(claimed.key)
	}
}

// skip notes that the session has an object without fetching it. What was fetched
// ahead for it is never used, since it may be older. If the cache has the object
// because it was saved ahead, skip returns how it came.
func (p *prefetcher) skip(key string) (from transfer, preSaved bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lists.ask(key)
	found := p.predictions[key]
	p.dropLocked(found)
	// The cache has the object a moment before the save is marked as done.
	if found == nil || found.save == nil || isClosed(found.save.done) && !found.save.ok {
		return transfer{}, false
	}
	p.rewardLocked(found)
	return found.save.from, true
}

// stop ends the downloads. The lists stay, for the session's own list.
func (p *prefetcher) stop() { p.downloads.cancel() }

// open fetches the first packs of the newest list along with that list, which
// saves an empty cache a round trip.
func (p *prefetcher) open(r root) {
	room := p.cache.Room()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.capacity = min(room.Limit, maxHeld)
	if !room.Empty || !p.link.Interchangeable {
		return
	}
	for _, ref := range r.firstPacks {
		if want := packStream(&ref); p.downloads.held+want.size <= min(p.capacity/2, headStart) {
			p.downloads.releaseLocked(p.downloads.acquireLocked(want)) // it stays pinned
			p.hasFirstPacks = true
		}
	}
}

// awaitLists waits for the lists if the first packs are coming with them. Those
// probably have what is wanted, and will be here before an answer could be.
func (p *prefetcher) awaitLists(ctx context.Context) {
	p.mu.Lock()
	worthIt := p.hasFirstPacks
	p.mu.Unlock()
	if worthIt {
		await(ctx, p.loader.ready)
	}
}

// follow adds lists, and starts on the best without waiting for the next fetch.
//
// If they are of the session's own topic and the cache has nothing of the newest,
// the session is taken to need it all, even before any fetch has matched it: a
// new checkout asks for hundreds of new objects before the first old one.
func (p *prefetcher) follow(lists []*loadedList, ownTopic bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, l := range lists {
		p.lists.add(l)
	}
	if len(lists) == 0 || p.lastFetched == "" {
		return
	}
	wasHeld := func(e listed) bool { return e.local && !p.lists.asked[e.key] }
	if !ownTopic || !p.link.Interchangeable || slices.ContainsFunc(lists[0].entries, wasHeld) {
		p.advancePastLocked(p.lastFetched)
		return
	}
	best, _ := p.lists.best(p.lastFetched)
	if best == nil {
		best = lists[0]
	}
	p.grantHeadStartLocked(headStart)
	p.advanceLocked(best, 0)
}

// grantHeadStartLocked adds to the allowance, once and within headStart.
func (p *prefetcher) grantHeadStartLocked(bytes int64) {
	if !p.hasHeadStart {
		p.hasHeadStart = true
		p.allowance += min(bytes, headStart)
	}
}

// rewardLocked fetches further ahead, since a prediction has come true.
func (p *prefetcher) rewardLocked(right *prediction) {
	p.allowance += perHit + 3*(int64(right.recordSize)+min(right.contentSize, maxHeldContent))
	p.advancePastLocked(right.key)
}

// advancePastLocked goes on with the best list that names key, if there is one.
func (p *prefetcher) advancePastLocked(key string) {
	if l, at := p.lists.best(key); l != nil {
		p.advanceLocked(l, max(l.next, at+1))
	}
}

// advanceLocked predicts l's entries from that place on, up to the first that
// the allowance or the memory does not cover.
func (p *prefetcher) advanceLocked(l *loadedList, from int) {
	if p.downloads.ctx.Err() != nil || !p.reads.isClosed() {
		return
	}
	for l.next = from; l.next < len(l.entries); l.next++ {
		e := &l.entries[l.next]
		if !e.local && !p.lists.asked[e.key] && p.predictions[e.key] == nil {
			if p.allowance <= 0 || !p.fitsLocked(e) {
				return
			}
			p.predictLocked(e)
		}
		if e.lastOfPack {
			p.downloads.unpinLocked(e.pack.id.key())
		}
	}
}

// streamsLocked returns what to download for e. It leaves out any stream that
// would take over half of the memory.
func (p *prefetcher) streamsLocked(e *listed) (record, content stream) {
	if e.fromPack {
		record = packStream(e.pack)
	}
	if !e.fromPack || p.downloads.hasFailedLocked(record.key) || record.size > p.capacity/2 {
		record = stream{key: e.key, size: int64(e.recordSize)}
	}
	if !p.wantsRecords || record.size > p.capacity/2 {
		record = stream{}
	}
	if e.contentSize > 0 && e.contentSize <= min(maxHeldContent, p.capacity/2) {
		content = stream{key: contentKey(e.digest), size: e.contentSize}
	}
	return record, content
}

func (p *prefetcher) fitsLocked(e *listed) bool {
	record, content := p.streamsLocked(e)
	needed := p.downloads.held
	for _, want := range []stream{record, content} {
		if p.downloads.isNewLocked(want) {
			needed += want.size
		}
	}
	return needed <= p.capacity
}

func (p *prefetcher) predictLocked(e *listed) *prediction {
	record, content := p.streamsLocked(e)
	next := &prediction{listed: e, record: p.acquireLocked(record), content: p.acquireLocked(content)}
	p.predictions[e.key] = next
	p.order = append(p.order, next)
	if p.link.Interchangeable && !p.lists.asked[e.key] {
		p.saver.addLocked(next)
	}
	return next
}

func (p *prefetcher) acquireLocked(want stream) *prefetch {
	if p.downloads.isNewLocked(want) {
		p.allowance -= max(want.size, minCharge)
	}
	return p.downloads.acquireLocked(want)
}

// arrivedLocked follows the end of each download.
func (p *prefetcher) arrivedLocked(d *prefetch) {
	if p.downloads.hasFailedLocked(d.key) {
		for _, waiting := range p.order {
			if !waiting.retired && waiting.record == d {
				own, _ := p.streamsLocked(waiting.listed)
				waiting.record = p.downloads.acquireLocked(own)
				p.downloads.releaseLocked(d)
			}
		}
	}
	p.saver.wakeLocked()
}

// savedLocked puts the memory of an object that has been saved ahead to new use.
func (p *prefetcher) savedLocked(saved *prediction) {
	p.freeLocked(saved)
	p.advancePastLocked(saved.key)
}

// dropOldestLocked gives up predictions until at most limit bytes are held.
func (p *prefetcher) dropOldestLocked(limit int64) {
	for len(p.order) > 0 && p.downloads.held > limit {
		oldest := p.order[0]
		p.order = p.order[1:]
		if isSaved := oldest.save != nil && oldest.record == nil; !oldest.retired && !isSaved {
			p.dropLocked(oldest)
		}
	}
	if p.downloads.held > limit {
		for key := range p.downloads.byKey {
			p.downloads.unpinLocked(key)
		}
	}
}

// dropLocked gives up a prediction, which may be nil.
func (p *prefetcher) dropLocked(unwanted *prediction) {
	if unwanted != nil {
		p.retireLocked(unwanted)
		p.freeLocked(unwanted)
	}
}

func (p *prefetcher) retireLocked(done *prediction) {
	done.retired = true
	delete(p.predictions, done.key)
}

func (p *prefetcher) freeLocked(done *prediction) {
	p.downloads.releaseLocked(done.record)
	p.downloads.releaseLocked(done.content)
	done.record, done.content = nil, nil
}
