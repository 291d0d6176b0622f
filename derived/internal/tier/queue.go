package tier

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"
)

const (
	// Waiting jobs hold no content, only names and attributes: this many bytes
	// of them, which is some 50,000 typical jobs.
	maxBacklog = 32 << 20

	// The first few waiting jobs open their content at once, so that eviction
	// cannot take it from under them. More would run out of descriptors.
	maxOpened = 64

	maxUnsent = 1 << 16 // keys remembered as out of date on the remote

	// saveWait is how long a fetch waits for this process's upload of the same key.
	saveWait = 1500 * time.Millisecond
)

var (
	errBacklog     = errors.New("too many uploads are waiting")
	errSuperseded  = errors.New("a newer object has taken its place")
	errCoolingDown = errors.New("the remote is being left alone")
)

// A keyQueue keeps the jobs of one key in order. It is in a ready list or running,
// never both, so at most one of its jobs runs at a time.
type keyQueue struct {
	waiting *job          // the newest job that is not running, if any
	hasSave bool          // one of its jobs is or was a save
	empty   chan struct{} // closed when its last job has ended
}

// A queue runs jobs at the pace that the remote allows, and tries them again
// after failures that may pass. A cooldown holds jobs back and drops none.
type queue struct {
	ctx    context.Context // ends, with the reason, when the jobs are abandoned
	cancel context.CancelCauseFunc

	// These are called without mu.
	try      func(*job) error
	finish   func(*job, error) // once for each job
	answered func() bool       // whether the remote ever has; this one is called with mu too

	mu             sync.Mutex
	keys           map[string]*keyQueue
	fresh, retries []*keyQueue     // the ready lists; fresh jobs go first, so failing ones hold up nobody
	unsent         map[string]bool // keys whose newest save did not arrive
	pacer          pacer
	suspended      bool // the cooldown is for a remote that has never answered
	wake           *time.Timer
	running        int
	unfinished     int           // jobs for which finish has not returned
	nSaves         int           // saves that are waiting or running
	backlog        int           // the weight of all such jobs
	bytes          int64         // the size of their content
	drain          drain         // zero until the queue starts to drain
	drained        chan struct{} // closed when a draining queue is empty
}

// A drain is Close's wait for the jobs.
type drain struct {
	start, deadline time.Time
	callersDeadline bool // the caller has chosen it, and so is willing to wait that long
}

func (q *queue) isDrainingLocked() bool { return !q.drain.start.IsZero() }

func newQueue(try func(*job) error, finish func(*job, error), answered func() bool) *queue {
	q := &queue{
		try: try, finish: finish, answered: answered,
		keys: make(map[string]*keyQueue), unsent: make(map[string]bool),
		pacer: pacer{width: maxUploads}, drained: make(chan struct{}),
	}
	q.ctx, q.cancel = context.WithCancelCause(context.Background())
	return q
}

// isShort reports whether a new job may hold its content open while it waits.
func (q *queue) isShort() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.nSaves < maxOpened && !q.isDrainingLocked()
}

// saves returns how many saves are waiting or running.
func (q *queue) saves() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.nSaves
}

// remaining returns how many jobs of any kind are waiting or running.
func (q *queue) remaining() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.unfinished
}

// add queues j. A save takes the place of a job of its key that is waiting.
func (q *queue) add(j *job) {
	dropped, why := q.insert(j)
	if dropped != nil {
		q.finish(dropped, why)
	}
}

func (q *queue) insert(j *job) (dropped *job, why error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	k := q.keys[j.key]
	switch {
	case j.isCheck && k != nil:
		return j, errSuperseded
	case q.isDrainingLocked() && q.unfinished == 0: // until then, one job may add others
		return j, errSuperseded
	case q.backlog+j.weight() > maxBacklog && (k == nil || k.waiting == nil):
		q.markUnsentLocked(j)
		return j, errBacklog
	case k == nil:
		k = &keyQueue{empty: make(chan struct{})}
		q.keys[j.key] = k
		q.fresh = append(q.fresh, k)
	}
	if !j.isCheck {
		k.hasSave = true
		delete(q.unsent, j.key)
	}
	dropped, k.waiting = k.waiting, j
	q.countLocked(j, +1)
	if dropped == nil {
		q.unfinished++
	} else {
		q.countLocked(dropped, -1)
	}
	q.dispatchLocked()
	return dropped, errSuperseded
}

func (q *queue) countLocked(j *job, sign int) {
	q.backlog += sign * j.weight()
	if !j.isCheck {
		q.nSaves += sign
	}
	q.bytes += int64(sign) * j.Size
}

// dispatchLocked starts the jobs that may run, and sets the timer for the next.
func (q *queue) dispatchLocked() {
	for len(q.fresh)+len(q.retries) > 0 {
		ready := &q.fresh
		if len(q.fresh) == 0 {
			ready = &q.retries
		}
		k := (*ready)[0]
		if q.running >= maxUploads || q.ctx.Err() == nil && !q.mayStartLocked(k.waiting) {
			return
		}
		*ready = (*ready)[1:]
		j := k.waiting
		k.waiting = nil
		q.running++
		go q.run(k, j, q.pacer.successes)
	}
}

func (q *queue) mayStartLocked(j *job) bool {
	draining := q.isDrainingLocked()
	if draining && q.suspended && q.running == 0 {
		q.cancel(errCoolingDown)
		return true
	}
	if draining && q.pacer.notBefore.After(q.drain.deadline) {
		q.cancel(errClosed)
		return true
	}
	wait := max(time.Until(q.pacer.notBefore), time.Until(j.notBefore))
	if wait <= 0 {
		return q.running < q.pacer.limit()
	}
	if q.wake == nil {
		q.wake = time.AfterFunc(wait, q.dispatch)
	} else {
		q.wake.Reset(wait)
	}
	return false
}

func (q *queue) dispatch() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.dispatchLocked()
}

// run tries j once. successes is the pacer's count when it was started.
func (q *queue) run(k *keyQueue, j *job, successes int64) {
	start := time.Now()
	err := context.Cause(q.ctx)
	if err == nil {
		err = q.try(j)
	}
	if err != nil && q.ctx.Err() != nil {
		err = cmp.Or(j.err, context.Cause(q.ctx))
	}
	done, err := q.settle(k, j, outcome{err, start, successes})
	if !done {
		return
	}
	q.finish(j, err)

	q.mu.Lock()
	defer q.mu.Unlock()
	q.unfinished--
	if q.unfinished == 0 && q.isDrainingLocked() {
		close(q.drained)
	}
}

// settle acts on the result of a try. If j is done, it returns what became of it.
func (q *queue) settle(k *keyQueue, j *job, o outcome) (done bool, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	defer q.dispatchLocked()
	q.running--
	err = o.err
	again := q.ctx.Err() == nil && q.shouldRetryLocked(j, o)
	switch {
	case again && k.waiting == nil:
		k.waiting = j
		q.retries = append(q.retries, k)
		return false, nil
	case k.waiting != nil:
		q.fresh = append(q.fresh, k)
		if again {
			err = errSuperseded
		}
	default:
		if err != nil {
			q.markUnsentLocked(j)
		}
		delete(q.keys, j.key)
		close(k.empty)
	}
	q.countLocked(j, -1)
	return true, err
}

// suspend starts a cooldown that Close does not wait for.
func (q *queue) suspend(until time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.suspended = true
	q.pacer.coolDown(until)
}

// resume ends a cooldown.
func (q *queue) resume() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.recoverLocked()
	q.dispatchLocked()
}

func (q *queue) markUnsentLocked(j *job) {
	if j.isCheck {
		return
	}
	if len(q.unsent) >= maxUnsent {
		clear(q.unsent)
	}
	q.unsent[j.key] = true
}

// awaitSave reports whether the remote may be asked for key. Until this
// process's save of it has arrived, the remote can only hold what that superseded.
func (q *queue) awaitSave(ctx context.Context, key string) bool {
	q.mu.Lock()
	k := q.keys[key]
	pending := k != nil && k.hasSave
	q.mu.Unlock()
	if pending {
		select {
		case <-k.empty:
		case <-time.After(saveWait):
			return false
		case <-ctx.Done():
			return false
		}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	return !q.unsent[key]
}

// size returns the bytes of content that the jobs may have to send.
func (q *queue) size() int64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.bytes
}

// startDrain returns a channel that is closed when every job has finished. A cooldown is
// cut short for a last try of each.
func (q *queue) startDrain(d drain) <-chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.drain = d
	if q.suspended && !q.pacer.notBefore.After(time.Now()) {
		q.suspended = false // its cooldown is over
	}
	if q.pacer.coolingDown && !q.suspended {
		q.pacer.coolingDown, q.pacer.notBefore = false, time.Time{}
	}
	for _, k := range q.retries {
		k.waiting.notBefore = time.Time{}
	}
	if q.unfinished == 0 {
		close(q.drained)
	}
	q.dispatchLocked()
	return q.drained
}

// abandon ends the running jobs, and finishes the others without a try.
func (q *queue) abandon(why error) {
	q.cancel(why)
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.wake != nil {
		q.wake.Stop()
	}
	q.dispatchLocked()
}
