package tier

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	// eagerLists is how many of a root's lists are loaded at once. The others
	// follow when the remote turns out to have an object that these leave out.
	eagerLists = 4

	// A library's session loads lists only after a few fetches, since most make one or two.
	fetchesBeforeLists = 4

	maxLoadTries = 3
)

// A loader reads the roots of a session's topics, and then the lists that they name.
type loader struct {
	ctx    context.Context
	client *client
	link   *Link
	cache  Cache

	// onRoot gets the root of the session's own topic. onLists gets lists all
	// at once, so that the best is followed rather than the first to arrive.
	onRoot  func(root)
	onLists func(lists []*loadedList, ownTopic bool)

	fetches   atomic.Int64
	olderOnce sync.Once

	// ready is closed when the newest lists have been loaded, which fixes the four fields after it.
	ready    chan struct{}
	ownLists int      // how many the root of the session's own topic names
	lost     []hintID // those of the newest that are missing or damaged
	older    []hintID // with those of the newest that could not be read for now
	skipped  int      // how many of those there are

	mu      sync.Mutex
	loading chan struct{} // closed when the last try to load the newest lists has ended
	tries   int
}

// noteFetch starts the loading, if the session has made enough fetches for that.
func (l *loader) noteFetch() {
	if l.link.Topics != nil || l.fetches.Add(1) >= fetchesBeforeLists {
		l.start()
	}
}

// start loads the newest lists in the background, unless that has been done.
// It returns a channel that is closed when the present try has ended.
func (l *loader) start() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.loading == nil || isClosed(l.loading) && !l.isReady() && l.tries < maxLoadTries {
		loading := make(chan struct{})
		l.loading = loading
		l.tries++
		l.client.background.start(func() {
			defer close(loading)
			l.loadNewest()
		})
	}
	return l.loading
}

func (l *loader) hasStarted() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.loading != nil
}

func (l *loader) isReady() bool { return isClosed(l.ready) }

// isIntact reports whether the session's own topic has lists, and none has proved to be lost.
func (l *loader) isIntact() bool { return l.isReady() && l.ownLists > 0 && len(l.lost) == 0 }

// hasAll reports whether every list of the session's own topic has been loaded.
func (l *loader) hasAll() bool { return l.isIntact() && l.ownLists <= eagerLists && l.skipped == 0 }

// loadNewest closes l.ready, unless the remote has a fault that may pass.
func (l *loader) loadNewest() {
	roots, ok := l.loadRoots()
	if !ok {
		return
	}
	defer close(l.ready)
	l.ownLists = len(roots[0].lists)
	l.onRoot(roots[0])

	var all []hintID
	eager := 0
	for _, r := range roots {
		for _, id := range r.lists {
			if len(all) < maxRootLists && !slices.Contains(all, id) {
				all = append(all, id)
			}
		}
		if eager == 0 {
			eager = min(len(all), eagerLists)
		}
	}
	lists, lost, unread := l.loadLists(all[:eager], 0)
	l.lost, l.skipped, l.older = lost, len(unread), append(unread, all[eager:]...)
	l.onLists(lists, l.ownLists > 0)
}

// loadOlder loads the other lists in the background, once. l must be ready.
func (l *loader) loadOlder() {
	l.olderOnce.Do(func() {
		l.client.background.start(func() {
			lists, _, _ := l.loadLists(l.older, eagerLists)
			l.onLists(lists, false)
		})
	})
}

func (l *loader) loadRoots() (roots []root, ok bool) {
	topics := l.link.topics()
	roots, errs := make([]root, len(topics)), make([]error, len(topics))
	var loading sync.WaitGroup
	for i, topic := range topics {
		loading.Go(func() {
			var body []byte
			body, errs[i] = l.client.getHint(l.ctx, rootMagic, rootKey(topic))
			roots[i], _ = decodeRoot(body) // a lost or damaged root names nothing
		})
	}
	loading.Wait()
	return roots, !slices.ContainsFunc(errs, mayPass)
}

func (l *loader) loadLists(ids []hintID, firstRank int) (lists []*loadedList, lost, unread []hintID) {
	results, errs := make([]*loadedList, len(ids)), make([]error, len(ids))
	var loading sync.WaitGroup
	for i, id := range ids {
		loading.Go(func() { results[i], errs[i] = l.loadList(id, firstRank+i) })
	}
	loading.Wait()
	for i, err := range errs {
		switch {
		case err == nil:
			lists = append(lists, results[i])
		case mayPass(err):
			unread = append(unread, ids[i])
		default:
			lost = append(lost, ids[i])
		}
	}
	return lists, lost, unread
}

func (l *loader) loadList(id hintID, rank int) (*loadedList, error) {
	body, err := l.client.getHint(l.ctx, listMagic, id.key())
	if err != nil {
		return nil, err
	}
	entries, err := decodeList(body)
	if err != nil {
		return nil, err
	}
	identities := make([]Identity, len(entries))
	for i, e := range entries {
		identities[i] = e.Identity
	}
	loaded := newLoadedList(id, rank, entries, l.cache.Holds(identities))
	if l.link.Interchangeable {
		loaded.choosePacks()
	}
	return loaded, nil
}
