package tier

import "sync"

const (
	// Records up to maxPacked are copied into packs. A larger one takes a link
	// longer to move than its request costs.
	maxPacked = 64 << 10

	maxKeptRecords = 32 << 20 // bytes held for packing until Close
	maxUsageWeight = 8 << 20  // of the identities, which keeps a list within maxHint
)

// usage remembers which objects a session has used, for its list.
type usage struct {
	keepRecords bool

	mu     sync.Mutex
	order  []*used
	byKey  map[string]*used
	weight int
	kept   int // bytes of records
}

// A used is one object that the session has used.
type used struct {
	entry   // its sizes are estimates unless it has moved
	key     string
	record  []byte // nil unless it has moved and may be packed
	fetched bool
	sent    int64 // bytes of compressed content that were uploaded; zero if it was not
	removed bool
}

func newUsage(keepRecords bool) *usage {
	return &usage{keepRecords: keepRecords, byKey: make(map[string]*used)}
}

// add notes a use of obj.
func (u *usage) add(key string, obj Object) {
	u.mu.Lock()
	defer u.mu.Unlock()
	id := obj.identity()
	if u.byKey[key] != nil || len(u.order) >= maxListEntries || u.weight+id.weight() > maxUsageWeight {
		return
	}
	o := &used{entry: entry{Identity: id, digest: obj.Digest}, key: key}
	o.recordSize = uint32(min(128+id.weight(), maxRecord))
	if obj.Size > maxInMemory {
		o.contentSize = estimateStream(obj.Size)
	} else {
		o.recordSize += uint32(estimateStream(obj.Size))
	}
	u.byKey[key] = o
	u.order = append(u.order, o)
	u.weight += id.weight()
}

// estimateStream guesses how far content compresses. Go's archives shrink 3.7 times.
func estimateStream(size int64) int64 { return size/3 + 1 }

// locate notes a record that has moved in either direction, with the size of
// its separate content if that has moved too.
func (u *usage) locate(key string, rec record, got fetched, contentSize int64, sent bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	o := u.byKey[key]
	if o == nil {
		return
	}
	u.kept -= len(o.record)
	*o = used{entry: entry{Identity: o.Identity, recordSize: uint32(len(got.record)), digest: rec.Digest}, key: key, fetched: !sent}
	if len(rec.inline) == 0 {
		o.contentSize = contentSize
		if contentSize == 0 {
			o.contentSize = estimateStream(rec.Size)
		}
	}
	if sent {
		o.sent = max(int64(len(rec.inline))+contentSize, 1)
	}
	if u.keepRecords && len(got.record) <= maxPacked && u.kept+len(got.record) <= maxKeptRecords {
		o.record = got.record
		u.kept += len(o.record)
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

// all returns copies of the objects, in the order of their first use.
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
