package tier

import "sync"

// maxUsageWeight bounds the identities, which keeps a list within maxHint.
const maxUsageWeight = 8 << 20

// usage remembers which objects a session has asked for, for its list.
type usage struct {
	interchangeable bool // so records may be packed, and absent objects listed

	mu     sync.Mutex
	order  []*used
	byKey  map[string]*used
	weight int
}

// A used is one object that the session has asked for.
type used struct {
	entry // its sizes are estimates unless it has moved
	key   string

	// With these its record can be made again, for a pack. open is nil if it may not be packed.
	object Object
	open   Opener

	onRemote bool // it has moved, or a list names it
	fetched  bool
	sent     int64 // bytes that were uploaded; zero if it was not
	removed  bool
}

func newUsage(interchangeable bool) *usage {
	return &usage{interchangeable: interchangeable, byKey: make(map[string]*used)}
}

// placeLocked returns the object's place in the list, or nil if the list is full.
func (u *usage) placeLocked(key string, id Identity) *used {
	if u.byKey[key] == nil && len(u.order) < maxListEntries && u.weight+id.weight() <= maxUsageWeight {
		u.byKey[key] = &used{entry: entry{Identity: id}, key: key}
		u.order = append(u.order, u.byKey[key])
		u.weight += id.weight()
	}
	return u.byKey[key]
}

// miss notes that neither the cache nor the remote had an object. The go command
// never makes some of those that it looks for, and each would cost every build a round trip.
func (u *usage) miss(key string, id Identity) {
	if u.interchangeable {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.placeLocked(key, id)
	}
}

// add notes a use or a save of j's object.
func (u *usage) add(j *job) {
	u.mu.Lock()
	defer u.mu.Unlock()
	o := u.placeLocked(j.key, j.identity())
	if o == nil {
		return
	}
	if u.interchangeable {
		o.object, o.open = j.Object, j.open
	}
	if !o.isAbsent() {
		return
	}
	o.digest, o.recordSize = j.Digest, uint32(min(128+o.weight(), maxRecord))
	if j.Size > maxInMemory {
		o.contentSize = estimateStream(j.Size)
	} else {
		o.recordSize = min(o.recordSize+uint32(estimateStream(j.Size)), maxRecord)
	}
}

// estimateStream guesses how far content compresses. Go's archives shrink 3.7 times.
func estimateStream(size int64) int64 { return size/3 + 1 }

// moved notes the true sizes of an object that has been sent, or else fetched.
func (u *usage) moved(key string, obj Object, as transfer, sent bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	o := u.placeLocked(key, obj.identity())
	if o == nil {
		return
	}
	o.entry = entry{Identity: o.Identity, recordSize: uint32(as.recordSize), contentSize: as.contentSize, digest: obj.Digest}
	if !as.inline && as.contentSize == 0 {
		o.contentSize = estimateStream(obj.Size)
	}
	o.onRemote, o.fetched, o.sent, o.removed = true, !sent, 0, false
	if sent {
		o.sent = int64(as.recordSize) + as.contentSize
	}
}

// remove leaves out an object that did not reach the remote.
func (u *usage) remove(key string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if o := u.byKey[key]; o != nil {
		o.removed = true
	}
}

// all returns copies of the objects, in the order in which they were first asked for.
func (u *usage) all() []*used {
	u.mu.Lock()
	defer u.mu.Unlock()
	var objects []*used
	for _, o := range u.order {
		if !o.removed {
			objects = append(objects, new(*o))
		}
	}
	return objects
}
