package journal

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/lrudisk/internal/index"
)

// A queue holds the records that have not been written yet. The cache calls its
// exported methods under the lock on the index, together with the change that
// they describe, so the records have the order of the changes.
type queue struct {
	hasReads atomic.Bool // there are READ records, for which no caller waits

	mu       sync.Mutex // a leaf
	data     []byte     // after a failed write, it starts in the middle of a record
	failing  bool       // the last write failed
	records  int        // CLEAN, READ and REMOVE lines of the journal, written or not
	unsummed keyFilter

	// While a rebuild copies the index, removals are queued for it as well, as it
	// may have copied the entry already.
	copying bool
	carried nextRecords
}

// Edit queues the start of an edit.
func (q *queue) Edit(key string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.data = appendEdit(q.data, key)
}

// Commit queues the commit point of an edit, which must be written before any
// draft is renamed.
func (q *queue) Commit(key string, values []index.Value) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.data = appendSum(q.data, key, values)
}

// Clean queues the end of a commit whose drafts have all been renamed.
func (q *queue) Clean(key string, values []index.Value) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.data = appendClean(q.data, key, values)
	q.records++
}

// Abort queues the end of an edit that leaves the key with the values that it
// had, which are nil if it has no entry.
func (q *queue) Abort(key string, values []index.Value) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if values == nil {
		q.data = appendRecord(q.data, removePrefix, key)
	} else {
		q.data = appendEntry(q.data, key, values)
	}
	q.records++
}

// Remove queues the removal of an entry.
func (q *queue) Remove(key string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.data = appendRecord(q.data, removePrefix, key)
	q.records++
	if q.copying {
		q.carried.data = appendRecord(q.carried.data, removePrefix, key)
		q.carried.count++
	}
}

// Read queues a hit. While writes fail it does nothing, as the order of use is
// not worth a queue without bound.
func (q *queue) Read(key string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.failing {
		q.data = appendRecord(q.data, readPrefix, key)
		q.records++
		q.hasReads.Store(true)
	}
}

// HasReads reports whether hits are waiting to be written.
func (q *queue) HasReads() bool { return q.hasReads.Load() }

// Failing reports whether the last write failed.
func (q *queue) Failing() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.failing
}

// take empties the queue, which goes on in the memory of spare.
func (q *queue) take(spare []byte) (data []byte, failing bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	data, q.data = q.data, spare[:0]
	q.hasReads.Store(false)
	return data, q.failing
}

// putBack returns what a write has left over to the front of the queue.
func (q *queue) putBack(unwritten []byte, failing bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.data, q.failing = slices.Insert(q.data, 0, unwritten...), failing
}
