package store

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

// holdLock stands in for a process that is stopped while it holds a lock.
func holdLock(t *testing.T, s *Store, name string) (release func()) {
	release = sync.OnceFunc(check.Must(s.stack.folder.lock(t.Context(), name, vfs.Exclusive)).unlock)
	t.Cleanup(release)
	return release
}

func TestUpdateHeedsItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := openStore(t, t.TempDir())
		check.OK(t, commitRound(s, 1))
		release := holdLock(t, s, editLockName)
		unreached := func(*Tx) error { return errors.New("the transaction ran") }
		waiting := make(chan error)
		go func() { waiting <- s.Update(unreached) }()
		synctest.Wait()

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		check.Is(t, s.UpdateContext(ctx, unreached), context.DeadlineExceeded)
		wantContents(t, s, afterRound(1))
		check.OK(t, s.Close())
		check.Is(t, <-waiting, ErrClosed)

		release()
		next := openStore(t, s.stack.folder.dir)
		check.OK(t, next.UpdateContext(ctx, func(*Tx) error { return nil }))
	})
}

func TestStoppedCompactionHoldsUpNobody(t *testing.T) {
	dir := t.TempDir()
	s := openStore(t, dir)
	holdLock(t, s, compactLockName)
	const rounds = 400
	for round := 1; round <= rounds; round++ {
		check.OK(t, commitRound(s, round))
	}
	wantContents(t, s, afterRound(rounds))
	if n := len(filesOf(t, dir, "*.journal")); n > maxBacklog+1 {
		t.Errorf("%d journals have piled up", n)
	}
}

func TestOnAbortRunsUnderTheLock(t *testing.T) {
	dir := t.TempDir()
	s, other := openStore(t, dir), openStore(t, dir)
	var calls []error
	for _, outcome := range []error{nil, errors.New("undo")} {
		check.Is(t, s.Update(func(tx *Tx) error {
			tx.OnAbort(func() { calls = append(calls, other.UpdateContext(noWait, func(*Tx) error { return nil })) })
			return outcome
		}), outcome)
	}
	check.Equal(t, "calls", len(calls), 1)
	check.Is(t, calls[0], context.Canceled)
}

func TestReclaimWorksOnAFullDisk(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	s := openWith(t, dir, Options{FS: fsys})
	check.OK(t, commitRound(s, 1))
	fsys.SetFree(0)
	done := 1
	for commitRound(s, done+1) == nil {
		done++
	}
	check.Is(t, commitRound(s, done+1), faultfs.ErrFull)
	wantContents(t, openWith(t, dir, Options{FS: fsys}), afterRound(done))
	check.OK(t, s.Reclaim(t.Context(), func(tx *Tx) error {
		tx.Set([]byte("round"), make([]byte, 20<<10))
		tx.Delete([]byte("round"))
		return nil
	}))
	want := afterRound(done)
	delete(want, "round")
	wantContents(t, openStore(t, dir), want)
}

func TestFolderThatCannotBeWrittenIsRead(t *testing.T) {
	dir, want := layeredStore(t, 1000)
	s := openWith(t, dir, Options{FS: readOnlyFS{vfs.OS, syscall.EROFS}, Fault: func(err error) { t.Error(err) }})
	wantContents(t, s, want)
	if err := set(s, "key", "value"); !vfs.IsReadOnly(err) {
		t.Errorf("Update = %v, want a read-only folder", err)
	}
	want["new"] = "value"
	check.OK(t, set(openStore(t, dir), "new", "value"))
	wantContents(t, s, want)
}

func TestAnotherUsersJournalIsReplaced(t *testing.T) {
	dir := t.TempDir()
	theirs := openStore(t, dir)
	check.OK(t, set(theirs, "first", "theirs"))
	head := filesOf(t, dir, "*.journal")[0]
	ours := openWith(t, dir, Options{FS: denyingFS{vfs.OS, head}, Fault: func(err error) { t.Error(err) }})
	check.OK(t, set(ours, "second", "ours"))
	check.OK(t, set(theirs, "third", "theirs"))
	wantContents(t, ours, map[string]string{"first": "theirs", "second": "ours", "third": "theirs"})
}

// A denyingFS refuses to write one file, even for root.
type denyingFS struct {
	vfs.FS
	path string
}

func (d denyingFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	if name == d.path && flag != os.O_RDONLY {
		return nil, fs.ErrPermission
	}
	return d.FS.OpenFile(name, flag, perm)
}

func TestPanicInALookupDoesNotHoldUpClose(t *testing.T) {
	c := NewCache("", table.Schema{}, CacheOptions{})
	c.reader.views.current.Load().layers = []*layer{{}}
	func() {
		defer func() { _ = recover() }()
		c.Get(nil, nil)
		t.Error("the lookup did not panic")
	}()
	check.OK(t, c.Close())
}

func TestFullDiskSaysHowMuchRoomACompactionNeeds(t *testing.T) {
	dir, want := layeredStore(t, 1000)
	fsys := faultfs.New(dir)
	s := openWith(t, dir, Options{FS: fsys})
	fsys.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Write && strings.Contains(path, ".run") {
			return faultfs.ErrFull
		}
		return nil
	})
	for round := 1; round <= 20; round++ {
		check.OK(t, commitRound(s, round))
	}
	maps.Copy(want, afterRound(20))
	fsys.SetHook(nil)
	fsys.SetFree(s.RoomWanted())
	s.Compact()
	check.Equal(t, "room wanted", s.RoomWanted(), 0)
	check.Equal(t, "journals", len(filesOf(t, dir, "*.journal")), 1)
	wantContents(t, s, want)
}

func TestReclaimWorksOnAFullDiskWithADamagedRun(t *testing.T) {
	dir, want := layeredStore(t, 20_000)
	for _, path := range filesOf(t, dir, "*.run") {
		check.OK(t, alter(path, func(data []byte) { data[100]++ }))
	}
	fsys := faultfs.New(dir)
	fsys.SetFree(0)
	s := openWith(t, dir, Options{FS: fsys})
	check.Is(t, s.Verify(), ErrDamaged)
	check.OK(t, s.Reclaim(t.Context(), func(tx *Tx) error {
		tx.Delete([]byte("key000001"))
		return nil
	}))
	delete(want, "key000001")
	wantContents(t, s, want)
	fsys.SetFree(-1)
	check.Equal(t, "lost", countLost(t, dir, "afterwards", want), 0)
}
