package store

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/larder/larder/internal/store/word"
	"github.com/larder/larder/internal/vfs"
)

// A follower keeps the view of a Cache up to date with other processes' writes.
// Where it has no reliable signals, it polls the disk instead.
type follower struct {
	stack    *stack
	live     *liveLock
	inMemory bool // there are no files
	readOnly bool
	start    time.Time

	nextPoll atomic.Int64 // by clock

	// Guarded by stack.mu.
	signals   *signals // nil if they cannot be mapped
	announced *layer   // the head that this process has announced writing to
}

// clock returns the nanoseconds since the Cache was made.
func (w *follower) clock() int64 { return int64(time.Since(w.start)) }

func (w *follower) pollsLocked() bool {
	return !w.inMemory && (w.signals == nil || !w.signals.reliable)
}

func (w *follower) pollDue() bool { return w.clock() >= w.nextPoll.Load() }

// attachLocked maps the signals, unless the file that is mapped is still the one
// that others use.
func (w *follower) attachLocked() {
	f, old := w.stack.folder, w.signals
	if !w.live.isHeld() || w.stack.closed.Load() {
		return
	}
	copiedUp := false
	if old != nil {
		data, err := []byte(nil), vfs.StillAt(f.fs, old.file.path, old.file.file)
		if err == nil && !old.reliable && f.mount.Overlay {
			data, _ = vfs.ReadFile(f.fs, old.file.path)
		}
		copiedUp = len(data) >= word.Size && binary.LittleEndian.Uint64(data) != old.load(0)
		if !errors.Is(err, fs.ErrNotExist) && !copiedUp {
			return
		}
		old.announceChange() // those who still map a deleted file then look again
	}
	next := openSignals(f, w.readOnly)
	if next != nil {
		next.seen.Store(next.load(0) - 1) // so that a load is due
		next.reliable = next.reliable || copiedUp && w.readOnly
	}
	w.replaceLocked(next)
}

// replaceLocked switches to other signals, or to none.
func (w *follower) replaceLocked(next *signals) {
	old := w.signals
	if old == next {
		return
	}
	w.signals, w.announced = next, nil
	w.stack.observer.layersChangedLocked()
	if old != nil {
		old.file.release()
	}
}

// followLocked catches up. It makes no system call if the signals show that
// replaying the head is enough.
func (w *follower) followLocked(probe bool) error {
	s := w.stack
	if w.signals != nil && w.signals.load(0) != w.signals.seen.Load() {
		w.attachLocked() // the news may be that the folder has been deleted
	}
	if w.signals == nil {
		return s.catchUpLocked(true)
	}
	signals, changes := w.signals, w.signals.load(0)
	if changes != signals.seen.Load() {
		s.forgetHeadLocked()
	}
	err := s.catchUpLocked(probe)
	if err == nil {
		signals.seen.Store(changes)
	}
	return err
}

// poll looks for what the signals cannot tell. It spaces its looks so that they
// take at most a twentieth of a busy reader's time.
func (w *follower) poll() {
	s, began := w.stack, w.clock()
	held := w.live.isHeld() || w.live.hold(noWait) == nil
	s.mu.Lock()
	defer s.mu.Unlock()
	if held { // every writer makes that file first
		w.attachLocked()
		_ = w.followLocked(true) // Refresh has reported what lasts
	}
	// While a read-only Cache has nothing, each Get is a miss and can afford a look.
	if !w.readOnly || len(s.layers) > 0 {
		now := w.clock()
		w.nextPoll.Store(now + max(int64(probeInterval), 20*(now-began)))
	}
}

// confirmLocked reports whether the stack is up to date, given that the signals show no
// news. Where they are not reliable, it takes a look.
func (w *follower) confirmLocked() bool { return !w.pollsLocked() || w.followLocked(true) == nil }

// beforeAppendLocked announces this process's first write to a head.
func (w *follower) beforeAppendLocked() {
	if head := w.stack.head; head != nil && head != w.announced {
		w.attachLocked()
		w.signals.announceChange()
		w.announced = head
	}
}
