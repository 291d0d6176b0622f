package tier

import (
	"io"
	"sync"
)

const (
	maxWorkers = 8

	// Waiting jobs hold no content, only names and attributes: this many bytes
	// of them, which is some 50,000 typical jobs.
	maxBacklog  = 32 << 20
	jobOverhead = 512

	// The first few waiting jobs open their content at once, so that eviction
	// cannot take it from under them. More would run out of descriptors.
	maxOpened = 64

	maxUnsent = 1 << 16 // keys remembered as out of date on the remote
)

// A job is one object to upload.
type job struct {
	Object
	key     string
	open    func() (io.ReadCloser, error)
	content io.ReadCloser // nil until opened
}

func (j *job) weight() int {
	n := jobOverhead + len(j.Name)
	for k, v := range j.Attrs {
		n += len(k) + len(v)
	}
	return n
}

func (j *job) close() {
	if j.content != nil {
		_ = j.content.Close() // it was only read
	}
}

// A lane keeps the jobs of one key in order. It is either in the ready list or
// with a worker, never both, so at most one of its jobs runs at a time.
type lane struct {
	waiting *job          // the newest job that has not started, if any
	empty   chan struct{} // closed when the lane leaves the queue
}

// A queue runs jobs on a bounded number of workers, which exist only while
// there is work.
type queue struct {
	run     func(*job) (sent bool)
	stopped sync.WaitGroup

	mu      sync.Mutex
	lanes   map[string]*lane
	ready   []*lane
	sending map[string]chan struct{} // by content key; closed on unlock
	unsent  map[string]bool          // keys whose newest job did not arrive
	workers int
	jobs    int   // waiting or running, as are the next two
	backlog int   // their weight
	bytes   int64 // their content's size
	closed  bool
}

func (q *queue) init(run func(*job) bool) {
	q.run = run
	q.lanes = make(map[string]*lane)
	q.unsent = make(map[string]bool)
	q.sending = make(map[string]chan struct{})
}

// isShort reports whether a new job may hold its content open while it waits.
func (q *queue) isShort() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.jobs < maxOpened && !q.closed
}

// add queues j. It returns the job that will not run, if any: an older one of
// the same key that had not started, or j itself if the queue is full or closed.
func (q *queue) add(j *job) (dropped *job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	l := q.lanes[j.key]
	if q.closed || q.backlog+j.weight() > maxBacklog && (l == nil || l.waiting == nil) {
		q.markUnsentLocked(j.key)
		return j
	}
	delete(q.unsent, j.key)
	if l == nil {
		l = &lane{empty: make(chan struct{})}
		q.lanes[j.key] = l
		q.ready = append(q.ready, l)
		if q.workers < maxWorkers {
			q.workers++
			q.stopped.Go(q.work)
		}
	}
	dropped, l.waiting = l.waiting, j
	q.countLocked(j, +1)
	if dropped != nil {
		q.countLocked(dropped, -1)
	}
	return dropped
}

func (q *queue) countLocked(j *job, sign int) {
	q.jobs += sign
	q.backlog += sign * j.weight()
	q.bytes += int64(sign) * j.Size
}

func (q *queue) work() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.ready) > 0 {
		l := q.ready[0]
		q.ready = q.ready[1:]
		j := l.waiting
		l.waiting = nil

		q.mu.Unlock()
		sent := q.run(j)
		q.mu.Lock()

		q.countLocked(j, -1)
		if l.waiting != nil {
			q.ready = append(q.ready, l)
			continue
		}
		if !sent {
			q.markUnsentLocked(j.key)
		}
		delete(q.lanes, j.key)
		close(l.empty)
	}
	q.workers--
}

func (q *queue) markUnsentLocked(key string) {
	if len(q.unsent) >= maxUnsent {
		clear(q.unsent)
	}
	q.unsent[key] = true
}

// failed reports whether the newest job of key is known not to have arrived.
func (q *queue) failed(key string) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.unsent[key]
}

// pending returns a channel that is closed when key has no job left, or nil if
// it has none now.
func (q *queue) pending(key string) <-chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	if l := q.lanes[key]; l != nil {
		return l.empty
	}
	return nil
}

// lockContent waits until no other job is sending the content with this key, so that
// the second of two equal objects finds it there.
func (q *queue) lockContent(key string) (unlock func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.sending[key] != nil {
		other := q.sending[key]
		q.mu.Unlock()
		<-other
		q.mu.Lock()
	}
	mine := make(chan struct{})
	q.sending[key] = mine
	return func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		delete(q.sending, key)
		close(mine)
	}
}

// close refuses further jobs, and returns the size of those that remain.
func (q *queue) close() int64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	return q.bytes
}

// wait returns when the jobs of a closed queue are done.
func (q *queue) wait() { q.stopped.Wait() }
