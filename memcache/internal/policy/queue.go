package policy

import (
	"unsafe"

	"github.com/larder/larder/internal/prefetch"
	"github.com/larder/larder/memcache/internal/entry"
)

// A queue is a FIFO of entries, kept in a ring of chunks. It takes half the
// memory of a linked list, and writes to no neighbour that readers are using.
// Removal leaves a hole, and holes are compacted away once they are the majority.
//
// Positions count up and wrap. An entry's Place holds the low bits of its own.
type queue struct {
	zone       entry.Place
	len        int    // entries, not counting holes
	cost       uint64 // of those entries; only a hint, since it may wrap
	head, tail uint32 // the first position in use, and the first that is not
	chunks     []*chunk
	spare      *chunk // the chunk last emptied, so that a steady flow allocates nothing
}

// Chunks are small because even a cache of ten entries has five or six.
const chunkSize = 32

type chunk [chunkSize]*entry.Header

// chunkAt relies on len(q.chunks) being a power of two.
func (q *queue) chunkAt(pos uint32) **chunk {
	return &q.chunks[pos/chunkSize&uint32(len(q.chunks)-1)]
}

func (q *queue) at(pos uint32) **entry.Header { return &(*q.chunkAt(pos))[pos%chunkSize] }

func (q *queue) push(e *entry.Header) {
	if q.tail%chunkSize == 0 {
		q.addChunk()
	}
	*q.at(q.tail) = e
	e.Place = q.zone | entry.Place(q.tail&entry.MaxDetail)
	q.tail++
	q.len++
	q.cost += uint64(e.Cost)
}

func (q *queue) addChunk() {
	first := q.head &^ (chunkSize - 1)
	if int((q.tail-first)/chunkSize) == len(q.chunks) {
		old := *q
		q.chunks = make([]*chunk, max(2, 2*len(old.chunks)))
		for pos := first; pos != q.tail; pos += chunkSize {
			*q.chunkAt(pos) = *old.chunkAt(pos)
		}
	}
	if q.spare == nil {
		q.spare = new(chunk)
	}
	*q.chunkAt(q.tail), q.spare = q.spare, nil
}

// advance clears the first position.
func (q *queue) advance() {
	c := q.chunkAt(q.head)
	(*c)[q.head%chunkSize] = nil
	if q.head%chunkSize == chunkSize-1 {
		q.spare, *c = *c, nil
	}
	q.head++
}

// front returns the oldest entry. The queue must not be empty.
func (q *queue) front() *entry.Header {
	for {
		if e := *q.at(q.head); e != nil {
			return e
		}
		q.advance()
	}
}

// prefetch starts to load the entry that is so many positions from the front.
func (q *queue) prefetch(ahead uint32) {
	if q.tail-q.head > ahead {
		if e := *q.at(q.head + ahead); e != nil {
			prefetch.Span(e, 0, unsafe.Sizeof(*e))
		}
	}
}

// pop removes and returns the oldest entry. The queue must not be empty.
func (q *queue) pop() *entry.Header {
	for {
		e := *q.at(q.head)
		q.advance()
		if e != nil {
			q.unqueue(e)
			return e
		}
	}
}

func (q *queue) unqueue(e *entry.Header) {
	q.len--
	q.cost -= uint64(e.Cost)
	e.Place = entry.Unqueued
}

// remove takes e off the queue.
func (q *queue) remove(e *entry.Header) {
	*q.at(e.Place.Detail()) = nil
	q.unqueue(e)
	if int(q.tail-q.head) > 2*q.len+chunkSize {
		for end := q.tail; q.head != end; {
			e := *q.at(q.head)
			q.advance()
			if e != nil {
				q.unqueue(e)
				q.push(e)
			}
		}
	}
}

// replace gives old's position to e.
func (q *queue) replace(old, e *entry.Header) {
	*q.at(old.Place.Detail()) = e
	q.cost += uint64(e.Cost - old.Cost)
	e.Place, old.Place = old.Place, entry.Unqueued
}

// trim rebuilds a queue whose ring is far larger than it needs.
func (q *queue) trim() {
	if len(q.chunks) <= 8*(q.len/chunkSize+1) {
		return
	}
	old := *q
	*q = queue{zone: old.zone}
	for old.len > 0 {
		q.push(old.pop())
	}
}
