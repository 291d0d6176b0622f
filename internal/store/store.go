package store

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// maxStoreJournal is small, since every process replays and sorts all of it.
const maxStoreJournal = 256 << 10

// A Store is read and written in transactions. It is safe for concurrent use.
//
// Damage can cost it keys, but those that remain have their latest values;
// [Tx.Epoch] tells. A transaction that meets damage returns [ErrDamaged], and can
// be run again. After a power loss a Store holds a prefix of its transactions,
// with at least those that had been compacted or written back.
type Store struct {
	engine

	// Guarded by stack.mu.
	reader Tx     // for each View in turn
	writes *layer // for each Update in turn
}

// Open opens the store in dir, which is the store's alone and is created by the
// first Update. Its cost does not grow with the number of keys. Like View, it
// waits for no other process, and works where it cannot write.
func Open(dir string, opts Options) (*Store, error) {
	schema := table.Schema{KeyWidth: table.Variable, ValueWidth: table.Variable}
	s := newStore(newFolder(opts.FS, dir, schema, noBase{}), opts.Fault)
	if err := s.open(s.stack.loadLocked); err != nil {
		return nil, err
	}
	s.maintain()
	return s, nil
}

func newStore(f *folder, onFault func(error)) *Store {
	s := new(Store)
	s.init(f, nil, maxStoreJournal, onFault)
	return s
}

// NotShared returns [ErrNotShared] if this process may only read because of its mount.
func (s *Store) NotShared() error { return s.stack.folder.refusal }

// RoomWanted returns about how many bytes of free space the last compaction needed, if it
// failed for lack of them, or else 0. Until one succeeds the store only grows, so free
// that much and call [Store.Compact].
func (s *Store) RoomWanted() int64 { return s.compactor.roomWanted.Load() }

// Compact does the compaction that is due, if any. Options.Fault is told of a failure.
func (s *Store) Compact() {
	s.compactor.roomWanted.Store(0)
	s.compactor.runScheduled(compactSealed)
	s.stack.faults.report()
}

// maintain does what was put off until no lock is held.
func (s *Store) maintain() {
	s.compactor.runScheduled(s.compactor.takeDue())
	s.stack.faults.report()
}

// View runs fn on the store as it is now. It waits for no other process, but
// excludes this Store's other transactions, so fn should be brief and must not
// call the Store. A failure of tx takes precedence over fn's error.
func (s *Store) View(fn func(tx *Tx) error) error { return s.view(fn, true) }

// Peek is View without the system call that notices a folder which has been deleted
// or replaced.
func (s *Store) Peek(fn func(tx *Tx) error) error { return s.view(fn, false) }

func (s *Store) view(fn func(tx *Tx) error, probe bool) error {
	defer s.stack.faults.report()
	failure, err := s.read(fn, probe)
	if errors.Is(failure, ErrDamaged) {
		s.discard(failure)
	}
	return err
}

// read returns the failure of the transaction, if any, beside the error for the caller.
func (s *Store) read(fn func(tx *Tx) error, probe bool) (failure, err error) {
	s.stack.mu.Lock()
	defer s.stack.mu.Unlock()
	if err := s.stack.catchUpLocked(probe); err != nil {
		return nil, err
	}
	s.reader = Tx{layers: s.stack.layers, epoch: s.stack.epoch}
	err = s.reader.run(fn)
	return s.reader.err, err
}

// Update is like View, but excludes the updates of all processes, and commits
// fn's writes as one if fn returns nil. They then survive the end of the
// process. If Update fails, none of them has happened.
func (s *Store) Update(fn func(tx *Tx) error) error {
	return s.UpdateContext(context.Background(), fn)
}

// UpdateContext is like Update, but stops waiting for other updates when ctx
// ends. If there are none, it goes ahead even though ctx has ended.
func (s *Store) UpdateContext(ctx context.Context, fn func(tx *Tx) error) error {
	return s.update(ctx, fn, false)
}

// Reclaim is UpdateContext for a transaction that frees space. On a full disk it
// gives up the space that the store keeps in reserve.
func (s *Store) Reclaim(ctx context.Context, fn func(tx *Tx) error) error {
	return s.update(ctx, fn, true)
}

// withRoomLocked runs op. If that finds the disk full and reclaim is set, it gives up
// the reserve and runs op again.
func (s *Store) withRoomLocked(reclaim bool, op func() error) error {
	err := op()
	if !reclaim || !vfs.IsFull(err) {
		return err
	}
	s.stack.folder.spendReserve()
	s.appender.written = 0 // which makes the next journal small
	return op()
}

func (s *Store) update(ctx context.Context, fn func(*Tx) error, reclaim bool) error {
	defer s.maintain()
	if err := s.NotShared(); err != nil {
		return err
	}
	return s.editor.edit(ctx, func() error { return s.updateLocked(fn, reclaim) })
}

func (s *Store) updateLocked(fn func(*Tx) error, reclaim bool) error {
	err := s.stack.catchUpLocked(true)
	if err == nil && (s.stack.epoch == 0 || s.stack.head != nil && s.stack.head.unwritable != nil) {
		err = s.withRoomLocked(reclaim, s.editor.repairLocked)
	}
	if err != nil {
		return err
	}
	if s.writes == nil || !s.writes.mem.Reset() {
		s.writes = newMemoryLayer()
	}
	tx := &Tx{writes: s.writes.mem, layers: slices.Concat([]*layer{s.writes}, s.stack.layers), epoch: s.stack.epoch}
	defer tx.abort()
	err = tx.run(fn)
	if err == nil {
		err = s.withRoomLocked(reclaim, func() error { return s.commitLocked(tx.writes.Batch()) })
	}
	if err == nil {
		tx.committed()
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
			if err == nil {
				s.stack.folder.ensureReserve()
			}
		case errors.Is(err, journal.ErrRaced): // with a writer that was killed
			err = s.stack.catchUpLocked(false)
		default:
			return err
		}
		if err != nil {
			return err
		}
		if s.stack.epoch != epoch {
			return errs.Because(ErrDamaged, "%s lost keys during the transaction", s.stack.folder.dir)
		}
	}
	return nil
}

// Verify reads the store afresh and checks every byte. If there is damage it
// repairs the store and returns [ErrDamaged].
func (s *Store) Verify() error {
	if s.stack.closed.Load() {
		return ErrClosed
	}
	defer s.stack.faults.report()
	fresh := newStore(s.stack.folder, nil)
	defer fresh.close()
	err := fresh.open(fresh.stack.loadLocked)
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
