package store

import (
	"cmp"
	"errors"
	"slices"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store/journal"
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
	engine
	writes *layer // for each Update in turn; guarded by stack.mu
}

// Open opens the store in dir, which is the store's alone and is created by the
// first Update. Its cost does not grow with the number of keys.
func Open(dir string, opts Options) (*Store, error) {
	schema := table.Schema{KeyWidth: table.Variable, ValueWidth: table.Variable}
	s := newStore(&folder{fs: opts.fs(), dir: dir, schema: schema, base: noBase{}}, opts.Fault)
	if err := s.refresh(); err != nil {
		return nil, err
	}
	s.maintain()
	return s, nil
}

func newStore(f *folder, onFault func(error)) *Store {
	s := new(Store)
	s.engine = newEngine(f, s, maxStoreJournal, onFault)
	return s
}

// survivors keeps none, since the top layers alone are not the outcome of any
// sequence of transactions.
func (*Store) survivors([]*layer) []*layer { return nil }

// A Store's readers hold stack.mu, so it has nothing to keep in step.

func (*Store) beforeEdit(bool) error            { return nil }
func (*Store) layersChangedLocked()             {}
func (*Store) compactedLocked([]*layer, *layer) {}

// maintain does what was put off until no lock is held.
func (s *Store) maintain() {
	s.compactor.runScheduled(s.compactor.takeDue())
	s.stack.faults.report()
}

// View runs fn on the store as it is now. It waits for no other process, but
// excludes this Store's other transactions, so fn should be brief and must not
// call the Store. A failure of tx takes precedence over fn's error.
func (s *Store) View(fn func(tx *Tx) error) error {
	defer s.stack.faults.report()
	tx := &Tx{}
	err := s.view(tx, fn)
	if errors.Is(tx.err, ErrDamaged) {
		s.discard(tx.err)
	}
	return err
}

func (s *Store) view(tx *Tx, fn func(tx *Tx) error) error {
	s.stack.mu.Lock()
	defer s.stack.mu.Unlock()
	if err := s.stack.catchUpLocked(true); err != nil {
		return err
	}
	tx.layers = s.stack.layers
	return tx.run(fn)
}

// Update is like View, but excludes the updates of all processes, and commits
// fn's writes as one if fn returns nil. They then survive the end of the
// process. If Update fails, none of them has happened.
func (s *Store) Update(fn func(tx *Tx) error) error {
	defer s.maintain()
	return s.editor.edit(true, func() error { return s.updateLocked(fn) })
}

func (s *Store) updateLocked(fn func(tx *Tx) error) error {
	err := s.stack.catchUpLocked(true)
	if err == nil && s.stack.epoch == 0 {
		err = s.editor.repairLocked()
	}
	if err != nil {
		return err
	}
	if s.writes == nil || !s.writes.mem.Reset() {
		s.writes = newMemoryLayer()
	}
	tx := &Tx{writes: s.writes.mem, layers: slices.Concat([]*layer{s.writes}, s.stack.layers)}
	err = tx.run(fn)
	if err == nil {
		err = s.commitLocked(tx.writes.Batch())
	}
	if s.stack.noteDamageLocked(cmp.Or(tx.err, err)) {
		_ = s.editor.repairLocked() // or else the next Update does it
	}
	return err
}

// commitLocked appends the writes of a transaction to the head.
func (s *Store) commitLocked(batch []byte) error {
	if len(batch) > journal.MaxBatch {
		return errs.Because(errs.TooLarge, "a transaction of %d bytes", len(batch))
	}
	for epoch := s.stack.epoch; len(batch) > 0; {
		err := s.appender.appendLocked(batch)
		switch {
		case errors.Is(err, journal.ErrFull):
			err = s.appender.makeRoomLocked(len(batch))
		case errors.Is(err, journal.ErrRaced): // with a writer that was killed
			err = s.stack.catchUpLocked(false)
		default:
			return err
		}
		if err != nil {
			return err
		}
		if s.stack.epoch != epoch {
			return errs.Because(ErrDamaged, "%s was emptied during the transaction", s.stack.folder.dir)
		}
	}
	return nil
}

// Verify reads the store afresh and checks every byte. If there is damage it
// returns [ErrDamaged], and the store is empty.
func (s *Store) Verify() error {
	if s.stack.closed.Load() {
		return ErrClosed
	}
	defer s.stack.faults.report()
	fresh := newStore(s.stack.folder, nil)
	defer fresh.close()
	err := fresh.refresh()
	if err == nil {
		err = cmp.Or(errors.Join(fresh.stack.faults.take()...), fresh.stack.verify())
	}
	if errors.Is(err, ErrDamaged) {
		s.discard(err)
	}
	return err
}

// Flush compacts everything into one run, and makes that survive a power loss.
func (s *Store) Flush() error {
	defer s.stack.faults.report()
	return s.flush()
}

// Close releases the files, and cuts short any compaction. It may be repeated.
func (s *Store) Close() error {
	s.close()
	return nil
}
