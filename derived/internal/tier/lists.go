package tier

import (
	"slices"
	"sync"
	"sync/atomic"
)

// eagerLists is how many of a root's lists are loaded at once. The rest follow
// when the remote turns out to have an object that these leave out.
const eagerLists = 3

// A loadedList is a list that this session has read.
type loadedList struct {
	id      hintID
	entries []listed
	places  map[string]int // in entries, by the record's key
	rank    int            // in its root, where the newest is first

	// These belong to prefetcher.mu.
	score int // how many of the objects that this session asked for it names
	next  int // the first entry that has not been considered for fetching ahead
}

// A listed is an entry of a loadedList.
type listed struct {
	entry
	key       string
	local     bool // the cache held it when the list was loaded
	fromPack  bool // its pack is worth fetching whole
	packUsers int  // how many of that pack's records are wanted
	scheduled bool // it belongs to prefetcher.mu
}

// isBetterThan reports whether l is more likely than other to be of a session like this one.
func (l *loadedList) isBetterThan(other *loadedList) bool {
	switch {
	case l.score != other.score:
		return l.score > other.score
	case !isSimilarSize(len(l.entries), len(other.entries)):
		return len(l.entries) < len(other.entries) // it wastes less if it is the wrong one
	}
	return l.rank < other.rank
}

func isSimilarSize(a, b int) bool { return 4*min(a, b) >= 3*max(a, b) }

// start loads the newest lists in the background, if that has not been done.
// A library's session does so only once it has made a few fetches, since most
// make one or two.
func (p *prefetcher) start() {
	const fetchesBeforeLists = 4
	if p.link.Topics != nil || p.fetches.Add(1) >= fetchesBeforeLists {
		p.startNow()
	}
}

// startNow returns a channel that is closed when the present try has ended.
func (p *prefetcher) startNow() <-chan struct{} {
	const maxTries = 3
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.loading == nil || isClosed(p.loading) && !isClosed(p.ready) && p.loadTries < maxTries {
		loading := make(chan struct{})
		p.loading = loading
		p.loadTries++
		p.client.background.start(func() {
			defer close(loading)
			p.loadNewestLists()
		})
	}
	return p.loading
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func (p *prefetcher) topics() []string {
	if p.link.Topics == nil {
		return []string{""}
	}
	return p.link.Topics
}

// loadNewestLists closes p.ready, unless the remote has a fault that may pass.
func (p *prefetcher) loadNewestLists() {
	var failed atomic.Bool
	roots := make([]root, len(p.topics()))
	var loading sync.WaitGroup
	for i, topic := range p.topics() {
		loading.Go(func() {
			body, err := p.client.getHint(p.ctx, rootMagic, rootKey(topic), 0)
			roots[i], _ = decodeRoot(body) // a lost or damaged root names nothing
			if kind, _ := classify(err); kind != final {
				failed.Store(true)
			}
		})
	}
	loading.Wait()
	if failed.Load() {
		return
	}
	defer close(p.ready)

	var all root
	eager := 0
	for _, r := range roots {
		for _, id := range r {
			if len(all) < maxRootLists && !slices.Contains(all, id) {
				all = append(all, id)
			}
		}
		if eager == 0 {
			eager = min(len(all), eagerLists)
		}
	}
	p.older = all[eager:]
	p.loadLists(all[:eager], 0, p.link.Interchangeable && len(roots[0]) > 0)
}

// loadOlderLists loads the rest of the lists in the background, once. p.ready
// must be closed.
func (p *prefetcher) loadOlderLists() {
	p.olderOnce.Do(func() { p.client.background.start(func() { p.loadLists(p.older, eagerLists, false) }) })
}

// loadLists adds the lists all at once, so that the best is followed rather
// than the first to arrive. If they are of the session's own topic and the cache
// has none of the newest, that is followed before any fetch has matched it: a
// new checkout asks for hundreds of new objects before the first old one.
func (p *prefetcher) loadLists(ids root, firstRank int, ownTopic bool) {
	lists := make([]*loadedList, len(ids))
	var loading sync.WaitGroup
	for i, id := range ids {
		loading.Go(func() { lists[i] = p.loadList(id, firstRank+i) })
	}
	loading.Wait()

	p.mu.Lock()
	defer p.mu.Unlock()
	for _, l := range lists {
		if l == nil {
			continue
		}
		for key := range l.places {
			if p.asked[key] {
				l.score++
			}
		}
		p.lists = append(p.lists, l)
	}
	// Do not wait for the next fetch to begin.
	l, at := p.bestLocked(p.lastFetched)
	if ownTopic && lists[0] != nil && !slices.ContainsFunc(lists[0].entries, func(e listed) bool { return e.local && !p.asked[e.key] }) {
		p.allowance += headStart
		if l == nil {
			l, at = lists[0], -1
		}
	}
	if l != nil {
		p.advanceLocked(l, at+1)
	}
}

// loadList returns nil if the list is lost or damaged.
func (p *prefetcher) loadList(id hintID, rank int) *loadedList {
	body, err := p.client.getHint(p.ctx, listMagic, id.key(), 0)
	if err != nil {
		return nil
	}
	entries, err := decodeList(body)
	if err != nil {
		return nil
	}
	l := &loadedList{id: id, rank: rank, entries: make([]listed, len(entries)), places: make(map[string]int, len(entries))}
	identities := make([]Identity, len(entries))
	for i, e := range entries {
		identities[i] = e.Identity
		l.entries[i] = listed{entry: e, key: e.key()}
		l.places[l.entries[i].key] = i
	}
	if p.survey != nil {
		held, limit := p.survey(identities)
		p.capacity.Store(min(limit, maxHeld))
		for i := range held {
			l.entries[i].local = held[i]
		}
	}
	if p.link.Interchangeable {
		l.choosePacks()
	}
	return l
}

// choosePacks marks the entries whose packs hold little else. The records of
// the others are fetched one by one, which bounds what is downloaded in vain.
func (l *loadedList) choosePacks() {
	wanted := make(map[hintID]packUse)
	for _, e := range l.entries {
		if e.pack != nil && !e.local {
			wanted[e.pack.id] = wanted[e.pack.id].plus(e.recordSize)
		}
	}
	for i := range l.entries {
		e := &l.entries[i]
		e.fromPack = e.pack != nil && wanted[e.pack.id].justifies(e.pack)
		if e.fromPack {
			e.packUsers = int(wanted[e.pack.id].records)
		}
	}
}

// A packUse is the part of a pack that a session needs.
type packUse struct{ records, bytes int64 }

func (u packUse) plus(recordSize uint32) packUse {
	return packUse{u.records + 1, u.bytes + int64(recordSize)}
}

// justifies reports whether fetching the records one by one would move at least
// three quarters as many bytes as fetching the pack.
func (u packUse) justifies(p *packRef) bool {
	const requestBytes = 512 // of headers
	return 4*(u.bytes+u.records*requestBytes) >= 3*int64(p.size)
}
