package store

import (
	"encoding/binary"
	"runtime/debug"
	"slices"

	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/store/word"
)

// fills holds the values of Fill that could not go to disk. Unlike the overlay it
// lies beneath the disk and is never written there, because a loaded value must
// yield to whatever another process writes later.
//
// Each value is stored after its key's deletion counter, and holds only while that
// stays the same. Readers use mem without a lock; the rest is guarded by stack.mu.
type fills struct {
	mem *memtable.Table // nil if there are none
	// over is the bottom that they were made over. A new one may have evicted or
	// lost a later value of their keys, so they go with it.
	over manifest.Entry
	// stalled is set if the last Fill gave up waiting for another process.
	stalled bool
}

func bottomOf(layers []*layer) manifest.Entry {
	if len(layers) == 0 {
		return manifest.Entry{}
	}
	return layers[len(layers)-1].Entry
}

// filled returns the value that q has among v's fills. The caller catches faults.
func (v *view) filled(q *query) (value []byte, ok bool) {
	o, ok := v.fills.Get(q.key, memtable.Hash(q.key))
	if !ok || o.Tombstone || binary.LittleEndian.Uint64(o.Value) != v.signals.deletions(q.runHash) {
		return nil, false
	}
	return o.Value[word.Size:], true
}

// keepFillLocked keeps the value of a Fill in memory, if its condition holds.
func (c *Cache) keepFillLocked(w *write) {
	if c.catchUpLocked() != nil || w.tombstone {
		return
	}
	deletions := c.follower.signals.loadDeletions(w.runHash) // before the ticket is checked
	current, had, err := w.lookup(c.views.current.Load().layers, nil)
	if err != nil || !c.allowsLocked(w, current, had) {
		return
	}
	if c.fills.mem == nil {
		c.fills.mem, c.fills.over = memtable.New(1<<10), bottomOf(c.stack.layers)
		c.layersChangedLocked()
	}
	value := append(binary.LittleEndian.AppendUint64(nil, deletions), w.value...)
	c.fills.mem.Apply(memtable.Op{Key: w.key, Value: value}.Append(nil))
}

// validFillLocked is view.filled for a caller that holds stack.mu.
func (c *Cache) validFillLocked(q *query) (value []byte, ok bool) {
	v := c.views.current.Load()
	if v == nil || v.fills == nil {
		return nil, false
	}
	var err error
	defer catch(debug.SetPanicOnFault(true), &err, v.mapped...)
	return v.filled(q)
}

// takeFillLocked removes and returns the fill of a key that is being written.
func (c *Cache) takeFillLocked(q *query) (value []byte, ok bool) {
	value, ok = c.validFillLocked(q)
	if ok {
		c.fills.mem.Apply(memtable.Op{Key: q.key, Tombstone: true}.Append(nil))
	}
	return value, ok
}

// withFillsLocked returns layers under one that has the fills which they lack.
func (c *Cache) withFillsLocked(layers []*layer) []*layer {
	if c.fills.mem == nil {
		return layers
	}
	top, all := newMemoryLayer(), c.fills.mem.Sorted()
	for i := range all.Len() {
		q := query{key: all.At(i).Key}
		q.begin(layers)
		value, ok := c.validFillLocked(&q)
		if _, had, err := q.lookup(layers, nil); ok && !had && err == nil {
			top.mem.Apply(memtable.Op{Key: q.key, Value: value}.Append(nil))
		}
	}
	return slices.Concat([]*layer{top}, layers)
}
