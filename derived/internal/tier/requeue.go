package tier

import (
	"errors"
	"time"
)

const (
	// A job is given up after this many failures while other jobs succeed.
	maxOwnFaults = 8

	// While Close waits, a job that fails quickly is tried again for outageAfter,
	// or for this long if the remote has taken other uploads.
	provenPatience = 8 * time.Second
)

// An outcome is how one try of a job ended.
type outcome struct {
	err       error
	start     time.Time
	successes int64 // the pacer's count at the start
}

// shouldRetryLocked tells the pacer of a try's outcome, and reports whether j is to be tried again.
func (q *queue) shouldRetryLocked(j *job, o outcome) bool {
	kind, wait := classify(o.err)
	switch {
	case o.err != nil && !errors.As(o.err, new(callError)):
		return false // it says nothing of the remote
	case j.isCheck && !j.missing && (kind == final || kind == transient):
		return q.afterCheckLocked(j, kind)
	case o.err == nil:
		q.suspended = false
		q.pacer.succeed()
		return false
	case kind == final:
		q.recoverLocked() // a refusal is an answer, and concerns one object only
		return false
	}
	if j.err == nil {
		j.firstFailure = o.start
	}
	j.err = o.err
	j.postpone()
	if kind == throttled {
		q.pacer.throttle(o.start, wait)
		return true
	}
	return q.afterFailureLocked(j, o, kind)
}

// afterCheckLocked is for a check that was answered, which says nothing of whether the store takes uploads.
func (q *queue) afterCheckLocked(j *job, kind failure) (again bool) {
	if q.nSaves == 0 && kind == final {
		q.recoverLocked()
	}
	j.postpone()
	return kind == transient && j.tries < readTries
}

// afterFailureLocked tells a fault of one object from an outage, which holds up all.
func (q *queue) afterFailureLocked(j *job, o outcome, kind failure) (again bool) {
	if j.tries > 1 && o.successes > j.successes {
		j.ownFaults++
	}
	j.successes = q.pacer.successes
	again = j.ownFaults < maxOwnFaults
	if q.pacer.successes > o.successes {
		return again // others have succeeded meanwhile
	}
	neverReached := kind == unreachable
	outage := q.pacer.fail(j.key, o.start, neverReached)
	switch {
	case q.isDrainingLocked():
		return q.whileDrainingLocked(j, o, kind, outage) && again
	case outage && !q.pacer.coolDownIfGeneral(neverReached):
		j.notBefore = time.Now().Add(minCooldown)
	}
	return again
}

// whileDrainingLocked decides how long a failing remote may keep a process from
// exiting. Nobody waits out a cooldown for that.
func (q *queue) whileDrainingLocked(j *job, o outcome, kind failure, outage bool) (again bool) {
	switch {
	case q.drain.callersDeadline && q.answered():
		return true
	case kind == transient:
		// Such failures are quick, and may be this object's alone, so each job gets its own time.
		patience := outageAfter
		if q.pacer.successes > 0 {
			patience = provenPatience
		}
		return j.notBefore.Sub(j.firstFailure) < patience || j.notBefore.Sub(q.drain.start) < patience
	case outage && (kind == unreachable || q.drain.start.Sub(o.start) <= time.Since(q.drain.start)):
		q.cancel(o.err) // but a try that ran mostly before the drain says too little of the present
	}
	return true
}

func (q *queue) recoverLocked() {
	q.suspended = false
	q.pacer.recover()
}
