package store

import (
	"bytes"
	"cmp"
	"errors"
	"iter"
	"slices"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/memtable"
)

// MaxKeySize is the length of the longest key of a [Store].
const MaxKeySize = 64 << 10

var errReadOnly = errors.New("write in a read-only transaction")

// A Tx is a transaction, valid until its function returns. It sees its own
// writes. Its methods copy what they are given and what they return.
//
// After a failure it finds nothing and writes nothing, so check Err before
// acting on the absence of a key.
type Tx struct {
	layers  []*layer
	writes  *memtable.Table // the top layer's; nil in a View
	changes int             // counts the writes, so that a scan notices them
	scratch []byte
	epoch   uint64
	err     error

	onCommit, onAbort []func()

	gaps       gapList
	gapsLoaded bool
}

func (tx *Tx) run(fn func(*Tx) error) error {
	err := fn(tx)
	if tx.gaps.changed && tx.writes != nil {
		tx.write(memtable.Op{Key: gapsKey, Value: tx.gaps.encode()})
	}
	tx.layers = nil
	return cmp.Or(tx.err, err)
}

// Err returns the transaction's first failure.
func (tx *Tx) Err() error { return tx.err }

// Epoch returns a number that changes whenever the store may have lost keys to
// damage. In a View it is 0 while the store is new, or waits to be repaired.
func (tx *Tx) Epoch() uint64 { return tx.epoch }

// OnAbort has fn called if the Update does not commit, while it still excludes
// all others. The calls are made in reverse order, and must not use tx.
func (tx *Tx) OnAbort(fn func()) { tx.onAbort = append(tx.onAbort, fn) }

// OnCommit has fn called once the Update has committed, while it still excludes all
// others. The calls are made in order, and must not use tx.
func (tx *Tx) OnCommit(fn func()) { tx.onCommit = append(tx.onCommit, fn) }

func (tx *Tx) committed() {
	tx.onAbort = nil
	for _, fn := range tx.onCommit {
		fn()
	}
}

func (tx *Tx) abort() {
	for _, fn := range slices.Backward(tx.onAbort) {
		fn()
	}
}

// Get returns key's value.
func (tx *Tx) Get(key []byte) (value []byte, ok bool) { return tx.AppendValue(nil, key) }

// AppendValue appends key's value to dst. Neither slice escapes to the heap.
func (tx *Tx) AppendValue(dst, key []byte) (value []byte, ok bool) {
	if len(key) == 0 {
		return nil, false
	}
	return tx.get(dst, key)
}

func (tx *Tx) get(dst, key []byte) (value []byte, ok bool) {
	if tx.err == nil {
		q := newQuery(key)
		q.prefetch(tx.layers)
		value, ok, tx.err = q.lookup(tx.layers, dst)
	}
	if !ok {
		return nil, false
	}
	return value, true
}

// Set gives a value to key, which has 1 to [MaxKeySize] bytes.
func (tx *Tx) Set(key, value []byte) {
	if tx.mayWrite(key, value) {
		tx.loadGaps().split(key)
		tx.write(memtable.Op{Key: key, Value: value})
	}
}

// Delete removes key.
func (tx *Tx) Delete(key []byte) {
	if tx.mayWrite(key, nil) {
		tx.write(memtable.Op{Key: key, Tombstone: true})
	}
}

func (tx *Tx) mayWrite(key, value []byte) bool {
	switch {
	case tx.err != nil:
	case tx.writes == nil:
		tx.err = errReadOnly
	case len(key) == 0:
		tx.err = errs.Because(errs.Invalid, "empty key")
	case len(key) > MaxKeySize || len(value) > journal.MaxBatch:
		tx.err = errs.Because(errs.TooLarge, "a key of %d bytes with a value of %d", len(key), len(value))
	}
	return tx.err == nil
}

func (tx *Tx) write(o memtable.Op) {
	tx.scratch = o.Append(tx.scratch[:0])
	tx.writes.Apply(tx.scratch)
	tx.changes++
}

// Scan yields the entries with from <= key < to in order; a nil to is no limit.
// The loop may set and delete keys, and sees the effect on those still to come.
//
// An Update remembers long stretches of deleted keys that it has stepped over,
// so that the first entry of a queue stays cheap to find.
func (tx *Tx) Scan(from, to []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		start := from
		if len(start) == 0 {
			start = successor(gapsKey)
		}
		var m *merger
		for changes := 0; tx.err == nil; {
			if m == nil || changes != tx.changes {
				m, changes = newMerger(tx.layers), tx.changes
				tx.err = m.seek(start)
			}
			o, ok := tx.nextLive(m, to)
			if !ok {
				return
			}
			start = successor(o.Key)
			if !yield(o.Key, o.Value) {
				return
			}
		}
	}
}

// nextLive steps over tombstones, and jumps over those in a known gap.
func (tx *Tx) nextLive(m *merger, to []byte) (o memtable.Op, ok bool) {
	var deleted gap
	steps := 0
	for tx.err == nil {
		ok, tx.err = m.copyNext(&o)
		if ok && to != nil && bytes.Compare(o.Key, to) >= 0 {
			ok = false
		}
		if !ok || !o.Tombstone {
			break
		}
		steps++
		if steps == 1 {
			deleted.from = bytes.Clone(o.Key)
		}
		deleted.to = append(append(deleted.to[:0], o.Key...), 0)
		if known, ok := tx.loadGaps().around(o.Key); ok && tx.err == nil {
			deleted.to = append(deleted.to[:0], known.to...)
			tx.err = m.seek(deleted.to)
		}
	}
	if steps >= minGap && tx.err == nil {
		tx.loadGaps().add(deleted)
	}
	return o, ok && tx.err == nil
}

func (tx *Tx) loadGaps() *gapList {
	if !tx.gapsLoaded {
		data, _ := tx.get(nil, gapsKey)
		tx.gaps, tx.gapsLoaded = decodeGaps(data), true
	}
	return &tx.gaps
}
