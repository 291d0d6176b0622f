package store

import (
	"errors"
	"runtime/debug"
	"sync/atomic"

	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// A scope says how much a compaction takes on.
type scope int32

const (
	compactNothing scope = iota
	compactLight         // for a reader: the head too, but no large run and no waiting
	compactSealed        // the sealed journals, and the runs that they outweigh
	compactAll           // everything, into the bottom
)

// maxSmallRun is the size of the largest run that is quick to read whole.
const maxSmallRun = 4 << 20

var errInputsGone = errors.New("the layers changed during the compaction")

// A compactor merges layers into runs. It holds stack.mu only to choose them and
// to commit, so readers and writers go on meanwhile.
type compactor struct {
	stack  *stack
	editor *editor
	due    atomic.Int32 // the scope that has been scheduled; raised under stack.mu

	background chan struct{} // closed when the goroutine ends, nil if there is none; guarded by stack.mu
}

// schedule asks for a compaction once no lock is held.
func (c *compactor) schedule(s scope) { c.due.Store(max(c.due.Load(), int32(s))) }

// takeDue returns the scope that has been scheduled, and leaves it to the caller.
func (c *compactor) takeDue() scope {
	if c.due.Load() == int32(compactNothing) {
		return compactNothing
	}
	return scope(c.due.Swap(int32(compactNothing)))
}

// maxBacklog is how many journals may pile up before writers wait for whoever
// is compacting.
const maxBacklog = 6

func (c *compactor) backloggedLocked() bool {
	layers := c.stack.layers
	return len(layers) > maxBacklog && layers[maxBacklog].journal != nil
}

// runScheduled does a scheduled compaction on the caller's goroutine, so that a
// brief process finishes what it begins.
func (c *compactor) runScheduled(s scope) {
	if s == compactNothing {
		return
	}
	c.stack.mu.Lock()
	wait := s == compactSealed && c.backloggedLocked()
	c.stack.mu.Unlock()
	c.queueFault(c.compact(s, wait))
}

func (c *compactor) queueFault(err error) {
	if err != nil && !errors.Is(err, errBusy) && !errors.Is(err, ErrClosed) {
		c.stack.faults.add(err)
	}
}

// startBackgroundLocked leaves the sealed journals to a goroutine, which ends
// when there are no more.
func (c *compactor) startBackgroundLocked() {
	if c.background == nil && !c.stack.closed.Load() {
		c.background = make(chan struct{})
		go c.runInBackground()
	}
}

func (c *compactor) runInBackground() {
	s := c.stack
	for more := true; more; {
		err := c.compact(compactSealed, false)
		c.queueFault(err)
		s.mu.Lock()
		more = err == nil && len(s.layers) > 1 && s.layers[1].journal != nil
		if !more {
			close(c.background)
			c.background = nil
		}
		s.mu.Unlock()
	}
	s.faults.report()
}

func (c *compactor) waitForBackground() {
	c.stack.mu.Lock()
	done := c.background
	c.stack.mu.Unlock()
	if done != nil {
		<-done
	}
}

// compact merges layers into one run. Without wait it leaves the work to a
// process that is compacting already.
func (c *compactor) compact(s scope, wait bool) error {
	if c.stack.closed.Load() {
		return ErrClosed
	}
	l, err := c.stack.folder.lock(compactLockName, vfs.Exclusive, wait)
	if err != nil {
		return err
	}
	defer l.unlock()
	c.stack.folder.removeTemps()
	for range maxRepairs {
		err = c.compactOnce(s)
		c.stack.mu.Lock()
		again := c.stack.noteDamageLocked(err) || errors.Is(err, errInputsGone)
		c.stack.mu.Unlock()
		if !again {
			break
		}
	}
	return err
}

func (c *compactor) compactOnce(s scope) error {
	f, wait := c.stack.folder, s != compactLight
	var layers []*layer
	run := manifest.Entry{ID: manifest.NewID()}
	err := c.editor.edit(wait, func() (err error) {
		layers, run.Kind, err = c.chooseLocked(s)
		return err
	})
	if len(layers) == 0 {
		return err
	}
	inputs, temp := entriesOf(layers), f.path(run.Name()+tempSuffix)
	err = f.writeRun(temp, &run, func(w *table.Writer) error { return c.merge(w, layers, run.Kind) })
	release(layers)
	if err != nil {
		return err
	}
	err = c.editor.edit(wait, func() error { return c.editor.replaceLocked(inputs, run, temp) })
	if err != nil {
		_ = f.fs.Remove(temp)
	}
	return err
}

// chooseLocked returns the layers to merge, with a reference to each, and the
// kind of run that they make.
func (c *compactor) chooseLocked(s scope) (layers []*layer, kind manifest.Kind, err error) {
	err = c.editor.repairLocked()
	if err == nil && s != compactSealed {
		err = c.editor.sealLocked(0)
	}
	if err != nil {
		return nil, 0, err
	}
	candidates := c.stack.layers
	if c.stack.head != nil {
		candidates = candidates[1:]
	}
	layers = retain(candidates[:mergeDepth(candidates, s)])
	if len(layers) == len(candidates) {
		return layers, manifest.Bottom, nil
	}
	return layers, manifest.Run, nil
}

// mergeDepth returns how many of the top layers to merge. A run is rewritten
// only when those above it weigh nearly as much, so there are O(log n) runs and
// an entry is rewritten O(log n) times.
func mergeDepth(layers []*layer, s scope) int {
	depth, above := 0, uint64(0)
	for i, l := range layers {
		switch {
		case l.journal != nil:
			depth, above = i+1, above+uint64(l.journal.Used())
			continue
		case s == compactLight && l.Size > maxSmallRun:
			return depth
		case s == compactAll && (i > 0 || l.Kind != manifest.Bottom), l.Size <= above+above/4:
			depth = i + 1
		}
		above += l.Size
	}
	return depth
}

// merge adds the content of layers to w, as a run of the given kind holds it.
func (c *compactor) merge(w *table.Writer, layers []*layer, kind manifest.Kind) (err error) {
	defer catch(debug.SetPanicOnFault(true), &err, layers...)
	m := newMerger(layers)
	// What has been damaged since a lookup verified it must not get a new checksum.
	if err := m.verifyAgain(); err != nil {
		return err
	}
	var flagged []byte
	tombstone := make([]byte, max(c.stack.folder.schema.ValueWidth, 0)+1)
	tombstone[len(tombstone)-1] = flagTombstone
	for err = m.seek(nil); err == nil; {
		var more bool
		more, err = m.next()
		if !more {
			break
		}
		switch {
		case c.stack.closed.Load():
			err = ErrClosed
		case kind == manifest.Run && m.Tombstone:
			err = w.Add(m.Key, tombstone)
		case kind == manifest.Run:
			flagged = append(append(flagged[:0], m.Value...), flagValue)
			err = w.Add(m.Key, flagged)
		case !m.Tombstone:
			err = w.Add(m.Key, m.Value)
		}
	}
	if damage := m.intact(); damage != nil {
		return damage // which may be why the writer refused a key
	}
	return err
}
