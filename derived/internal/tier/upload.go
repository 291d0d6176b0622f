package tier

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Close allows the uploads that remain closeWait, and a second more for every
	// closeRate bytes of them, so that a short-lived process can send a large object.
	closeWait = 30 * time.Second
	closeRate = 4 << 20

	// Every so often, Close looks whether the uploads that remain are few enough to write the list without them.
	stragglerWait = 2 * time.Second

	// Nothing more is put back once the remote has refused this many objects and
	// taken none, as it does when the credentials only allow reading.
	maxRefusals = 16
)

// Upload sends obj to the remote in the background, and never waits for the
// network. Of the objects with one name and set of attributes, the last passed
// to Upload is the last to arrive.
func (t *Tier) Upload(obj Object, open Opener) {
	if t == nil {
		return
	}
	j := newJob(obj, open)
	t.fetcher.ahead.skip(j.key)
	u := t.uploader
	if u == nil {
		return
	}
	u.usage.add(j)
	u.presence.saving(j.key)
	if u.queue.isShort() {
		if file, err := open(); err == nil { // else the job tries again, and reports
			j.file = file
		}
	}
	u.loadCooldowns()
	u.queue.add(j)
}

// Use notes that the cache has served obj. If the remote turns out to lack it,
// it is uploaded. Use never waits for the network.
func (t *Tier) Use(obj Object, open Opener) {
	if t == nil {
		return
	}
	j := newJob(obj, open)
	from, preSaved := t.fetcher.ahead.skip(j.key)
	if preSaved {
		t.tally.hits.Add(1)
	}
	u := t.uploader
	if u == nil {
		return
	}
	if preSaved {
		u.noteFetched(j.key, j.Object, from)
	}
	j.isCheck = true
	u.usage.add(j)
	if u.presence.needsCheck(j) {
		u.check(j)
	}
}

func newJob(obj Object, open Opener) *job {
	obj.Attrs = maps.Clone(obj.Attrs)
	return &job{Object: obj, key: obj.identity().key(), open: open}
}

// An uploader owns everything that writes to the remote.
type uploader struct {
	*health
	sender   *sender
	link     *Link
	ahead    *prefetcher
	queue    *queue
	presence *presence
	usage    *usage
	history  historyWriter

	succeeded  atomic.Int64 // jobs
	putBack    atomic.Bool  // a check has uploaded something
	savedStall atomic.Bool  // other processes have been told that uploads stall

	firstCheck sync.Once
	checks     atomic.Int64
	noChecks   atomic.Bool // the remote refuses what is put back
	refusals   atomic.Int64
}

func newUploader(h *health, link *Link, ahead *prefetcher, locks *keyLocks) *uploader {
	u := &uploader{health: h, link: link, ahead: ahead, presence: newPresence(h.state), usage: newUsage(link.Interchangeable)}
	u.queue = newQueue(u.try, u.finish, h.client.hasAnswered)
	u.sender = newSender(u.queue.ctx, h.client, h.state, locks, ordering(!link.Interchangeable))
	return u
}

func (u *uploader) check(j *job) {
	u.firstCheck.Do(func() { u.noChecks.Store(u.state.loadCooldown(checksCooldown) > 0) })
	if u.noChecks.Load() {
		return
	}
	u.loadCooldowns()
	u.queue.add(j)
	if u.checks.Add(1) == minListEntries && u.link.Topics != nil && u.reads.isClosed() {
		u.ahead.loader.start() // the lists may be lost too
	}
}

// noteFetched notes an object that has come from the remote.
func (u *uploader) noteFetched(key string, obj Object, from transfer) {
	u.usage.moved(key, obj, from, false)
	if from.inPack {
		u.presence.sawInPack(key, from.inline)
	} else {
		u.presence.confirm(key, from.inline)
	}
}

// try runs a job once.
func (u *uploader) try(j *job) error {
	err := u.run(j)
	switch {
	case errors.Is(err, errStalled) && !j.isCheck && !u.client.hasAnswered() && u.answersPromptly(u.queue.ctx):
		// Only this request was silent, and the job is tried again.
	case u.isSilent(err):
	case j.missing && errors.Is(err, fs.ErrPermission) && u.tally.uploads.Load() == 0:
		if u.refusals.Add(1) == maxRefusals {
			u.noChecks.Store(true)
			u.state.saveCooldown(checksCooldown, time.Now().Add(maxCooldown))
		}
	case errors.Is(err, errStalled) && !j.isCheck && u.tally.uploads.Load() == 0:
		u.savedStall.Store(true)
		u.state.saveCooldown(writesCooldown, time.Now().Add(silentCooldown))
	case err == nil && j.sent && u.savedStall.Swap(false):
		u.state.clearCooldown(writesCooldown)
	}
	return err
}

func (u *uploader) run(j *job) error {
	if j.tries == 0 && !j.expected && u.staysLocal(j) {
		return errLocal
	}
	defer u.sender.locks.lock(j.key)()
	if j.isCheck && !j.missing {
		if err := u.look(j); err != nil {
			return err
		}
	}
	if j.isCheck && u.noChecks.Load() {
		return errCoolingDown
	}
	if !j.sent && (j.missing || !j.isCheck) {
		as, err := u.sender.send(j)
		if err != nil {
			return err
		}
		j.sent, j.inline = true, as.inline
		if j.isCheck {
			u.putBack.Store(true)
		}
		u.usage.moved(j.key, j.Object, as, true)
	}
	if !u.hasHistory(j) || j.inHistory {
		return nil
	}
	return u.history.add(u.queue.ctx, u.client, j.Object)
}

var errLocal = errors.New("the object is of no use to other machines")

// staysLocal applies Link.IsLocal.
func (u *uploader) staysLocal(j *job) bool {
	if u.link.IsLocal == nil || j.Compressed {
		return false
	}
	file, done, err := j.openFile()
	if err != nil {
		return false // the upload meets the error again, and reports it
	}
	defer done()
	if !u.link.IsLocal(io.NewSectionReader(file, 0, j.Size)) {
		return false
	}
	loader := u.ahead.loader
	return j.isCheck || await(u.queue.ctx, loader.start()) && loader.isIntact()
}

func (u *uploader) hasHistory(j *job) bool { return !u.link.Interchangeable && len(j.Attrs) > 0 }

// look finds out what the remote lacks of a check's object.
func (u *uploader) look(j *job) error {
	if u.presence.isTooLate(j) {
		return errClosed
	}
	var reading sync.WaitGroup
	if u.hasHistory(j) {
		reading.Go(func() { j.inHistory = !u.client.historyLacks(u.queue.ctx, j.Object) })
	}
	whole, err := u.sender.isWhole(j)
	reading.Wait()
	j.missing = !whole && err == nil
	if j.missing && j.expected {
		for _, other := range u.presence.noteLoss() {
			u.queue.add(other)
		}
	}
	return err
}

// finish accounts for a job that is over.
func (u *uploader) finish(j *job, err error) {
	j.close()
	if err == nil || j.sent {
		u.presence.confirm(j.key, j.inline)
		u.succeeded.Add(1)
	}
	if j.sent {
		u.tally.uploads.Add(1)
		if err != nil && !errors.Is(err, errSuperseded) {
			u.tally.fail("list the latest of", j.Name, err)
		}
		return
	}
	isCallError := errors.As(err, new(callError))
	untried := errors.Is(err, errCoolingDown) || errors.Is(err, fs.ErrNotExist) && !isCallError
	switch {
	case err == nil:
	case errors.Is(err, errLocal):
		u.usage.remove(j.key)
	case j.isCheck && !j.missing:
		if isCallError && !errors.Is(err, errClosed) {
			u.tally.fail("check", j.Name, err)
		}
	case errors.Is(err, errSuperseded):
		u.tally.skipped.Add(1)
	case errors.Is(err, errBacklog):
		u.lose(j)
		u.client.background.start(func() { u.tally.fail("upload", j.Name, err) }) // Upload's caller holds a lock
	case untried:
		u.tally.skipped.Add(1)
		u.lose(j)
	default:
		u.tally.fail("upload", j.Name, err)
		u.lose(j)
	}
}

func (u *uploader) lose(j *job) {
	u.tally.lost.Add(1)
	u.usage.remove(j.key)
	u.presence.forget(j.key)
}

// close waits for the jobs, and leaves hints for later sessions.
func (u *uploader) close(ctx context.Context) {
	_, bounded := ctx.Deadline()
	if !bounded {
		wait := max(closeWait, 6*u.client.timeout) + time.Duration(u.queue.size()/closeRate)*time.Second
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, wait)
		defer cancel()
	}
	defer u.queue.abandon(errClosed)
	defer context.AfterFunc(ctx, func() { u.queue.abandon(errClosed) })()
	deadline, _ := ctx.Deadline()
	u.presence.beginClose()
	drained := u.queue.startDrain(drain{time.Now(), deadline, bounded})
	if u.awaitMost(drained) && !u.reads.isCoolingDown() {
		u.publish(ctx)
	}
	<-drained
	u.presence.save()
}

// awaitMost reports whether the jobs have been done, or all but a few. One
// upload that is slow, or that the store keeps putting off, must not cost the list.
func (u *uploader) awaitMost(drained <-chan struct{}) bool {
	tick := time.NewTicker(stragglerWait)
	defer tick.Stop()
	for {
		select {
		case <-drained:
			return u.queue.ctx.Err() == nil
		case <-tick.C:
			if 8*int64(u.queue.remaining()) <= u.succeeded.Load() {
				return true
			}
		}
	}
}
