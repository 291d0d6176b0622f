package store

import (
	"errors"
	"slices"

	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/table"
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

// get is [Cache.Get].
func (r *reader) get(key, dst []byte) (value []byte, ok bool) {
	var q query
	q.key, q.hash = key, table.Hash(key) // newQuery would cost a call and a copy
	q.mask = filterMask(q.hash)
	for failures := 0; failures <= maxRepairs; {
		v := r.views.current.Load()
		if v == nil {
			break
		}
		q.prefetch(v.layers) // first, so that the rest is done while waiting for memory
		if v.readsBeforeWork > 0 {
			r.tuner.countRead(v.readsBeforeWork)
		}
		readers := r.views.enter(v)
		if readers == nil {
			continue
		}
		value, ok, err := v.read(&q, dst, readers, failures == 0)
		if err == nil {
			return value, ok
		}
		failures++
		if !r.mend(err) {
			return r.lookInOverlay(key, dst)
		}
	}
	return nil, false
}

// mend deals with the error of a read, and reports whether the view is up to date.
func (r *reader) mend(err error) bool {
	s := &r.engine.stack
	defer s.faults.report()
	if isSharedFault(err) {
		s.mu.Lock()
		r.detachLocked()
		s.mu.Unlock()
	} else if !errors.Is(err, errBehind) {
		r.engine.discard(err)
	}
	return r.catchUp() == nil
}

// lookInOverlay finds all that there is to go by while other processes' writes cannot
// be read.
func (r *reader) lookInOverlay(key, dst []byte) (value []byte, ok bool) {
	r.engine.stack.mu.Lock()
	defer r.engine.stack.mu.Unlock()
	q := newQuery(key)
	held := findHeld(r.overlay.mem, &q).unlessDeleted(&q, r.follower.signals)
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
