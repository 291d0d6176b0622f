package journal

import (
	"slices"
	"sync"
	"sync/atomic"
)

// blockSize is what a disk loses at a time, and what a file grows by.
const blockSize = 4096

// A queue holds the records that have not been written yet.
type queue struct {
	packed  bool
	packer  packer
	discard bool // the cache is read-only

	hasReads atomic.Bool // it holds hits, for which no caller waits

	mu       sync.Mutex // a leaf
	data     []byte     // after a failed write, it starts in the middle of a record
	failing  bool       // the last write failed
	tail     *tail      // if set, the writer has lent it, and records go straight there
	unsummed keyFilter
	counts
	reminders reminders

	// A rebuild may have copied an entry already when it is removed or moved. So
	// while one runs, those records are carried over to it.
	copying bool
	carried nextRecords
}

// counts measure a journal, with the records that are queued for it.
type counts struct {
	records int   // those that Java counts, or their packed equivalents
	size    int64 // of a packed journal, in bytes
	puts    mean
}

// A mean is the mean length of some records.
type mean struct{ total, count int64 }

func (m *mean) add(size int) { m.total, m.count = m.total+int64(size), m.count+1 }

// pushLocked takes data, which is q.data with so many more records.
func (q *queue) pushLocked(data []byte, records int) {
	if q.discard {
		q.data = data[:0]
		return
	}
	q.size += int64(len(data) - len(q.data))
	q.records += records
	q.data = data
	q.drainLocked()
	q.pushRemindersLocked()
}

func (q *queue) drainLocked() {
	if q.tail != nil && len(q.data) > 0 && q.tail.tryAppend(q.data) {
		q.data = q.data[:0]
	}
}

// carryLocked precedes pushLocked, with the same arguments.
func (q *queue) carryLocked(data []byte, records int) {
	if q.copying {
		q.carried.data = append(q.carried.data, data[len(q.data):]...)
		q.carried.count += records
	}
}

// reminders are records that will be written again once the journal has grown by
// a block, so that no one damaged block has both copies.
type reminders struct {
	older, newer []byte
	due          int64 // the journal's size at which older is written
}

func (r *reminders) add(record []byte) { r.newer = append(r.newer, record...) }

func (q *queue) pushRemindersLocked() {
	r := &q.reminders
	if q.size < r.due || len(r.older)+len(r.newer) == 0 {
		return
	}
	data := append(q.data, r.older...)
	r.older, r.newer, r.due = r.newer, r.older[:0], q.size+int64(len(r.older))+blockSize
	q.pushLocked(data, 0)
}

// QueueReminders queues now what would be repeated later. It precedes the last
// Flush.
func (q *queue) QueueReminders() {
	q.mu.Lock()
	defer q.mu.Unlock()
	r := q.reminders
	q.reminders = reminders{}
	q.pushLocked(append(append(q.data, r.older...), r.newer...), 0)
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

// lend makes records go straight to t or, if that is nil, stop doing so.
func (q *queue) lend(t *tail) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.tail = t
	q.drainLocked()
}

// putBack returns what a write has left over to the front of the queue.
func (q *queue) putBack(unwritten []byte, failing bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.data, q.failing = slices.Insert(q.data, 0, unwritten...), failing
}
