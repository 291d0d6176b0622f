package journal

import (
	"slices"
	"sync"
	"sync/atomic"
)

// A queue holds the records that have not been written yet.
type queue struct {
	format  format
	packed  bool
	discard bool // the cache is read-only

	hasReads atomic.Bool // it holds hits, for which no caller waits

	mu       *sync.Mutex // the cache's lock on its index
	data     []byte      // after a failed write, it starts in the middle of a line
	failing  bool        // the last write failed
	tail     *tail       // if set, the writer has lent it, and records go straight there
	unsummed keyFilter
	records  int   // those that Java counts, or their packed equivalents, with the queued ones
	words    int64 // that have been written to a packed journal

	// A rebuild may have copied an entry already when it is removed or replaced. So
	// while one runs, those records are carried over to it.
	copying bool
	carried nextRecords
}

// pushLocked takes data, which is q.data with so many more records.
func (q *queue) pushLocked(data []byte, records int) {
	q.records += records
	q.data = data
	if q.discard || q.storeLocked(data) {
		q.data = data[:0]
	}
}

func (q *queue) pushAndCarryLocked(data []byte, records int) {
	if q.copying {
		q.carried.data = append(q.carried.data, data[len(q.data):]...)
		q.carried.count += records
	}
	q.pushLocked(data, records)
}

// storeLocked reports whether the words have gone straight to the tail.
func (q *queue) storeLocked(words []byte) bool {
	if q.tail == nil || !q.tail.tryAppend(words) {
		return false
	}
	q.words = q.tail.words
	return true
}

// HasReads reports whether hits are waiting to be written.
func (q *queue) HasReads() bool { return q.hasReads.Load() }

// Failing reports whether the last write failed.
func (q *queue) Failing() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.failing
}

// isWritten reports whether every record has gone straight to the tail.
func (q *queue) isWritten() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.tail != nil && len(q.data) == 0
}

// take empties the queue, which goes on in the memory of spare, and takes back
// the tail.
func (q *queue) take(spare []byte) (data []byte, failing bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	data, q.data, q.tail = q.data, spare[:0], nil
	q.hasReads.Store(false)
	return data, q.failing
}

// lend notes how far t has got, and makes records go straight there if it is mapped.
func (q *queue) lend(t *tail) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.words = t.words
	if t.data != nil {
		q.tail = t
		q.pushLocked(q.data, 0)
	}
}

// takeBack undoes lend.
func (q *queue) takeBack() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.tail = nil
}

// putBack returns what a write has left over to the front of the queue.
func (q *queue) putBack(unwritten []byte, failing bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.data, q.failing = slices.Insert(q.data, 0, unwritten...), failing
}
