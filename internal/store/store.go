package store

import (
	"cmp"
	"errors"
	"slices"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/table"
)

// maxStoreJournal is small, since every process replays and sorts all of it.
const maxStoreJournal = 256 << 10

// A Store is read and written in transactions. It is safe for concurrent use.
//
// Damage empties it. The call that finds the damage returns [ErrDamaged] if its
// function had begun, and otherwise runs that on the empty store, so a user who
// must know keeps a key that is always there. After a power loss a Store holds
// a prefix of its transactions, which may be none.
type Store struct {
	core
	writes *layer // for each Update in turn; guarded by core.mu
}

// Open opens the store in dir, which is the store's alone and is created by the
// first Update. Its cost does not grow with the number of keys.
func Open(dir string, opts Options) (*Store, error) {
	s := new(Store)
	s.init(config{
		Options: opts, dir: dir, allOrNone: true, maxJournal: maxStoreJournal,
		schema: table.Schema{KeyWidth: table.Variable, ValueWidth: table.Variable},
	})
	if err := s.open(); err != nil {
		return nil, err
	}
	s.settle()
	return s, nil
}

// View runs fn on the store as it is now. It waits for no other process, but
// excludes this Store's other transactions, so fn should be brief and must not
// call the Store. A failure of tx takes precedence over fn's error.
func (s *Store) View(fn func(tx *Tx) error) error {
	defer s.report()
	tx := &Tx{}
	err := func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		if err := s.catchUpLocked(true); err != nil {
			return err
		}
		tx.layers = s.disk
		return tx.run(fn)
	}()
	if errors.Is(tx.err, ErrDamaged) {
		s.discard(tx.err)
	}
	return err
}

// Update is like View, but excludes the updates of all processes, and commits
// fn's writes as one if fn returns nil. They then survive the end of the
// process. If Update fails, none of them has happened.
func (s *Store) Update(fn func(tx *Tx) error) error {
	defer s.settle()
	return s.exclusively(true, func() error {
		err := s.catchUpLocked(true)
		if err == nil && s.epoch == 0 {
			err = s.repairLocked()
		}
		if err != nil {
			return err
		}
		if s.writes == nil || !s.writes.mem.reset() {
			s.writes = newMemoryLayer()
		}
		tx := &Tx{writes: s.writes.mem, layers: slices.Concat([]*layer{s.writes}, s.disk)}
		if err = tx.run(fn); err == nil {
			err = s.commitBatchLocked(tx.writes.batch())
		}
		if s.noteLocked(cmp.Or(tx.err, err)) {
			_ = s.repairLocked() // or else the next Update does it
		}
		return err
	})
}

func (s *Store) commitBatchLocked(batch []byte) error {
	if len(batch) > maxBatch {
		return errs.Because(errs.TooLarge, "a transaction of %d bytes", len(batch))
	}
	for epoch := s.epoch; len(batch) > 0; {
		err := s.appendLocked(batch)
		switch {
		case errors.Is(err, errNoRoom):
			err = s.makeRoomLocked(len(batch))
		case errors.Is(err, errRaced): // with a writer that was killed
			err = s.catchUpLocked(false)
		default:
			return err
		}
		if err != nil {
			return err
		}
		if s.epoch != epoch {
			return errs.Because(ErrDamaged, "%s was emptied during the transaction", s.dir)
		}
	}
	return nil
}

// Verify reads the store afresh and checks every byte. If there is damage it
// returns [ErrDamaged], and the store is empty.
func (s *Store) Verify() error {
	defer s.report()
	var fresh core
	fresh.init(s.config)
	defer func() { _ = fresh.Close() }()
	if s.closed() {
		return ErrClosed
	}
	err := fresh.open()
	if err == nil {
		err = cmp.Or(errors.Join(fresh.faults...), fresh.verify())
	}
	if errors.Is(err, ErrDamaged) {
		s.discard(err)
	}
	return err
}

// Flush folds everything into one run, and makes that survive a power loss.
func (s *Store) Flush() error {
	defer s.report()
	return s.flush()
}
