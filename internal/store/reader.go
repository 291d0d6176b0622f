package store

import (
	"errors"
	"slices"

	"github.com/larder/larder/internal/store/memtable"
)

// A reader serves the reads of a Cache, from views that it publishes.
type reader struct {
	engine   *engine
	follower *follower
	overlay  *overlay
	budget   *budget // nil if there is no limit

	tuner tuner
	views viewHolder
}

// publishLocked makes readers see the present state.
func (r *reader) publishLocked() {
	s := &r.engine.stack
	if s.closed.Load() {
		r.views.replaceLocked(nil)
		return
	}
	v := &view{layers: r.overlay.over(s.layers), signals: r.follower.signals, overlay: r.overlay.mem}
	if len(s.layers) > 0 && s.layers[0].unsealed() {
		v.head = s.layers[0].journal
	}
	v.mapped = append(make([]*layer, 0, len(s.layers)+2), s.layers...)
	if v.signals != nil {
		v.mapped = append(v.mapped, v.signals.file)
	}
	if r.follower.pollsLocked() {
		v.polled = r.follower
	}
	if r.budget != nil && r.budget.log != nil {
		v.access, v.mapped = r.budget.log, append(v.mapped, r.budget.log.file)
	}
	v.readsBeforeWork = r.tuner.readsBeforeWork(v.layers)
	r.views.replaceLocked(v)
}

// detachLocked unmaps the shared files.
func (r *reader) detachLocked() {
	r.follower.replaceLocked(nil)
	if r.budget != nil {
		r.budget.replaceLocked(nil)
	}
}

// lookup appends the value of key to dst. Its error is that of [view.read].
func (r *reader) lookup(key, dst []byte, check bool) (value []byte, ok bool, err error) {
	q := newQuery(key)
	for {
		v := r.views.current.Load()
		if v == nil {
			return nil, false, nil
		}
		q.prefetch(v.layers) // first, so that the rest is done while waiting for memory
		if v.readsBeforeWork > 0 {
			r.tuner.countRead(v.readsBeforeWork)
		}
		if readers := r.views.enter(v); readers != nil {
			return v.read(&q, dst, readers, check)
		}
	}
}

// lookAgain deals with the error of a lookup, and repeats that.
func (r *reader) lookAgain(key, dst []byte, err error) (value []byte, ok bool) {
	s := &r.engine.stack
	defer s.faults.report()
	for try := 0; err != nil && try < maxRepairs; try++ {
		if isSharedFault(err) {
			s.mu.Lock()
			r.detachLocked()
			s.mu.Unlock()
		} else if !errors.Is(err, errBehind) {
			r.engine.discard(err)
		}
		if r.catchUp() != nil {
			return r.lookInOverlay(key, dst)
		}
		value, ok, err = r.lookup(key, dst, false)
	}
	return value, ok
}

// lookInOverlay finds all that there is to go by while other processes' writes cannot
// be read.
func (r *reader) lookInOverlay(key, dst []byte) (value []byte, ok bool) {
	r.engine.stack.mu.Lock()
	defer r.engine.stack.mu.Unlock()
	held := findHeld(r.overlay.mem, &query{key: key})
	if held == nil || held.kind() == heldFill {
		return nil, false
	}
	return held.appendValue(dst)
}

// catchUp makes the view hold every write that has returned.
func (r *reader) catchUp() error {
	if v := r.views.current.Load(); v != nil && v.polled != nil && v.polled.pollDue() {
		r.follower.poll()
	}
	r.engine.stack.mu.Lock()
	defer r.engine.stack.mu.Unlock()
	return r.catchUpLocked()
}

// catchUpLocked does not poll. After a failure the view stays as it is.
func (r *reader) catchUpLocked() error {
	v := r.views.current.Load()
	if v == nil || !v.signaled() {
		return nil
	}
	err := r.follower.followLocked(false)
	if err != nil {
		r.engine.stack.faults.add(err)
	}
	return err
}

// each is [Cache.Each].
func (r *reader) each(yield func(key, value []byte) bool) bool {
	faults := &r.engine.stack.faults
	defer faults.report()
	var from []byte
	for range maxRepairs {
		err := r.scan(&from, yield)
		if err == nil || errors.Is(err, ErrClosed) {
			return err == nil || from != nil
		}
		r.engine.discard(err)
		faults.report()
	}
	return true
}

// scan yields from *from on, and keeps that at the key to resume with.
func (r *reader) scan(from *[]byte, yield func(key, value []byte) bool) error {
	m, err := r.snapshot()
	if err != nil {
		return err
	}
	defer release(m.layers)
	if err := m.seek(*from); err != nil {
		return err
	}
	for o := new(memtable.Op); ; {
		more, err := m.copyNext(o)
		if !more {
			return err
		}
		*from = append(append((*from)[:0], o.Key...), 0)
		if !o.Tombstone && !yield(o.Key, o.Value) {
			return nil
		}
	}
}

// snapshot returns a merger of the present content, with a reference to each layer.
func (r *reader) snapshot() (*merger, error) {
	behind := r.catchUp() != nil
	s := &r.engine.stack
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed.Load() {
		return nil, ErrClosed
	}
	layers := r.overlay.over(s.layers)
	if behind {
		layers = nil
	}
	if r.overlay.mem != nil {
		top, err := r.overlay.asLayer(layers, r.follower.signals, behind)
		if err != nil {
			return nil, err
		}
		layers = slices.Concat([]*layer{top}, layers)
	}
	m := newMerger(retain(layers))
	m.snapshot()
	return m, nil
}
