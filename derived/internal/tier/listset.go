package tier

// maxAsked bounds the keys that a session remembers. Later ones are not fetched ahead.
const maxAsked = 2 * maxListEntries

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

// A listed is an entry of a loadedList. It never changes.
type listed struct {
	entry
	key        string
	local      bool // the cache held it when the list was loaded
	fromPack   bool // its pack is worth fetching whole
	lastOfPack bool // no later entry wants that pack
}

// newLoadedList indexes a list. held tells which of its entries the cache has.
func newLoadedList(id hintID, rank int, entries list, held []bool) *loadedList {
	l := &loadedList{id: id, rank: rank, entries: make([]listed, len(entries)), places: make(map[string]int, len(entries))}
	for i, e := range entries {
		l.entries[i] = listed{entry: e, key: e.key(), local: held[i]}
		l.places[l.entries[i].key] = i
	}
	return l
}

// choosePacks marks the entries whose packs hold little else. The records of
// the others are fetched one by one, which bounds what is downloaded in vain.
func (l *loadedList) choosePacks() {
	wanted, last := make(packUses), make(map[hintID]int)
	for i, e := range l.entries {
		if e.pack != nil && !e.local {
			wanted.add(e.entry)
			last[e.pack.id] = i
		}
	}
	for i := range l.entries {
		e := &l.entries[i]
		e.fromPack = e.pack != nil && wanted.justify(e.pack)
		e.lastOfPack = e.fromPack && last[e.pack.id] == i
	}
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

// A listSet scores lists against what the session has asked for. It has no lock of its own.
type listSet struct {
	lists []*loadedList
	asked map[string]bool // keys of records that this session has used, saved or fetched
}

func (s *listSet) add(l *loadedList) {
	for key := range s.asked {
		if _, ok := l.places[key]; ok {
			l.score++
		}
	}
	s.lists = append(s.lists, l)
}

// ask notes that the session needs key, and reports whether that is the first time.
func (s *listSet) ask(key string) bool {
	if s.asked[key] || len(s.asked) >= maxAsked {
		return false
	}
	s.asked[key] = true
	for _, l := range s.lists {
		if _, ok := l.places[key]; ok {
			l.score++
		}
	}
	return true
}

// best returns the best of the lists that name key, if any, and key's place in it.
func (s *listSet) best(key string) (best *loadedList, place int) {
	for _, l := range s.lists {
		if at, ok := l.places[key]; ok && (best == nil || l.isBetterThan(best)) {
			best, place = l, at
		}
	}
	return best, place
}

// packUses are the parts of packs that a session needs.
type packUses map[hintID]packUse

type packUse struct{ records, bytes int64 }

// add counts an entry that is in a pack.
func (u packUses) add(e entry) {
	use := u[e.pack.id]
	u[e.pack.id] = packUse{use.records + 1, use.bytes + int64(e.recordSize)}
}

// justify reports whether fetching the needed records one by one would move at
// least three quarters as many bytes as fetching their pack.
func (u packUses) justify(p *packRef) bool {
	const requestBytes = 512 // of headers
	use := u[p.id]
	return 4*(use.bytes+use.records*requestBytes) >= 3*int64(p.size)
}
