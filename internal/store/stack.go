package store

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
)

// A stack is the layers of a store as this process knows them. It reads the
// folder and changes nothing there.
type stack struct {
	folder   *folder
	observer observer // may be nil
	faults   faultQueue
	closed   atomic.Bool // set under mu

	_ [64]byte // a merge reads closed for each entry, while a writer keeps changing mu

	life context.Context // ends at close, with the cause ErrClosed
	end  context.CancelCauseFunc

	// mu also guards the journals of the layers, and whatever has to change in step
	// with them: the fields of the other parts, Store and Cache that say so.
	mu      sync.Mutex
	layers  []*layer           // the sound layers of the manifest, newest first, with a reference to each
	epoch   uint64             // the manifest's, or 0 if that does not list exactly these layers
	head    *layer             // the journal to append to; if nil, load first
	damaged map[uint64]*damage // by ID, until the manifest drops the layer

	// While epoch is 0, soundEpoch is the manifest's if a repair can keep it, because
	// no key has been lost. Otherwise it is 0 too.
	soundEpoch uint64
	// doubtful is set if the last load failed or met a fault, so that the disk may have
	// values which the layers lack.
	doubtful bool
	// incoming is a layer that is about to be listed, and is mapped already.
	incoming *layer
}

// forgetHeadLocked makes the next catch-up a load.
func (s *stack) forgetHeadLocked() { s.head = nil }

// unlocked runs slow work with mu released, and fails if the stack has been
// closed meanwhile.
func (s *stack) unlocked(work func() error) (err error) {
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		if s.closed.Load() {
			err = ErrClosed
		}
	}()
	return work()
}

// untilClosed is the selector of a merge that keeps everything, and that Close
// cuts short.
func (s *stack) untilClosed(*merger) (bool, error) {
	if s.closed.Load() {
		return false, ErrClosed
	}
	return true, nil
}

// setLocked replaces the layers, and takes over the references to the new ones.
func (s *stack) setLocked(layers []*layer) {
	old := s.layers
	s.layers = layers
	if s.observer != nil {
		s.observer.layersChangedLocked()
	}
	release(old)
}

// retained returns the layers, with a new reference to each.
func (s *stack) retained() []*layer {
	s.mu.Lock()
	defer s.mu.Unlock()
	return retain(s.layers)
}

func (s *stack) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed.Store(true)
	s.end(ErrClosed)
	s.head = nil
	s.setLocked(nil)
}

// catchUpLocked brings the layers up to date. Unless that takes a load, or probe
// is set, it makes no system call, and so cannot notice that the folder has gone.
func (s *stack) catchUpLocked(probe bool) error {
	if s.closed.Load() {
		return ErrClosed
	}
	head := s.head
	if head == nil {
		return s.loadLocked()
	}
	outdated, err := false, head.replay()
	if err == nil && probe {
		outdated, err = s.folder.probe(head)
	}
	if err == nil && !outdated && !head.journal.Sealed() {
		return nil
	}
	if err != nil && !s.noteDamageLocked(err) {
		return err
	}
	return s.loadLocked()
}

// noteDamageLocked reports whether err is damage. If so, the next load salvages
// or drops the layer, provided that the manifest still lists it.
func (s *stack) noteDamageLocked(err error) bool {
	d, ok := errors.AsType[*damage](err)
	if !ok {
		return false
	}
	if s.damaged == nil {
		s.damaged = make(map[uint64]*damage)
	}
	s.damaged[d.id], s.head = d, nil
	return true
}

// retryOnDamageLocked repeats op, which must begin with a load, for as long as
// it finds damage.
func (s *stack) retryOnDamageLocked(op func() error) (err error) {
	for range maxRepairs {
		err = op()
		if !s.noteDamageLocked(err) {
			break
		}
	}
	return err
}

// dropDamagedLocked reloads without what err has cost, if err is damage.
func (s *stack) dropDamagedLocked(err error) {
	if s.closed.Load() || !s.noteDamageLocked(err) {
		return
	}
	if loadErr := s.loadLocked(); loadErr != nil {
		s.faults.add(errors.Join(err, loadErr))
	}
}

// verify checks every byte of the runs. The journals were checked on replay.
func (s *stack) verify() error {
	layers := s.retained()
	defer release(layers)
	for _, l := range layers {
		if l.table == nil || l.salvage != nil {
			continue
		}
		if err := l.guard(l.table.Verify); err != nil {
			return err
		}
	}
	return nil
}
