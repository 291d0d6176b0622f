package catalog

import (
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/larder/larder/derived/internal/session"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn"
)

// A fixture is a catalog in a folder that several fixtures may share.
type fixture struct {
	*Catalog
	t       *testing.T
	dir     string
	session *session.Session
}

func openFixture(t *testing.T, dir string) *fixture {
	t.Helper()
	fsys := faultfs.New(dir) // whose syncs cost nothing
	s := session.New(fsys, filepath.Join(dir, "tmp"), warn.New(nil))
	c, err := Open(Options{FS: fsys, Dir: dir, Session: s, HasContent: func() (bool, error) { return false, nil }})
	check.OK(t, err)
	t.Cleanup(func() { check.OK(t, errors.Join(s.Leave(), c.Close())) })
	f := &fixture{c, t, dir, s}
	f.update(func(*Tx) { check.OK(t, s.Join()) })
	return f
}

func (f *fixture) update(fn func(*Tx)) Todo {
	f.t.Helper()
	todo, err := f.Update(f.t.Context(), Ordinary, func(tx *Tx) error {
		fn(tx)
		return nil
	})
	check.OK(f.t, err)
	return todo
}

func (f *fixture) view(fn func(*View)) {
	f.t.Helper()
	_, err := f.View(func(v *View) error {
		fn(v)
		return nil
	})
	check.OK(f.t, err)
}

func newEntry(tx *Tx, name, content string) *Entry {
	e := &Entry{Record: Record{Name: name, Size: int64(len(content)), Digest: sha256.Sum256([]byte(content))}}
	e.Blob = tx.NewBlob(e.Digest, Complete, e.Size, 0)
	return e
}

func (f *fixture) add(name, content string) (e *Entry, todo Todo) {
	f.t.Helper()
	todo = f.update(func(tx *Tx) {
		e = newEntry(tx, name, content)
		check.OK(f.t, tx.Add(e))
	})
	return e, todo
}

func (f *fixture) access(name string) (e *Entry) {
	f.t.Helper()
	f.update(func(tx *Tx) {
		e = tx.Current(SlotOf(name, nil))
		tx.Access(e)
	})
	return e
}

func (f *fixture) setTotal(n int64) {
	f.t.Helper()
	f.update(func(tx *Tx) {
		l := tx.Limits()
		l.Total = n
		tx.SetLimits(l)
	})
}

func (f *fixture) names() (names []string) {
	f.t.Helper()
	for at := (Cursor{}); !at.Done; {
		f.view(func(v *View) {
			var page []*Record
			page, at = v.Page(at)
			for _, r := range page {
				names = append(names, r.Name)
			}
		})
	}
	return names
}

func (f *fixture) wantConsistent() {
	f.t.Helper()
	f.view(func(v *View) {
		_, err := v.Check()
		check.OK(f.t, err)
	})
}

func TestEvictedFileIsLeftForTheCallerUntilReported(t *testing.T) {
	f := openFixture(t, t.TempDir())
	f.setTotal(1)
	a, _ := f.add("a", "1")
	b, todo := f.add("b", "2")
	check.Equal(t, "trash", todo.Trash, []File{a.Blob.File})

	_, todo = f.add("c", "3")
	check.Equal(t, "files in the trash", len(todo.Trash), 2)
	f.Bin.Deleted(a.Blob.File)
	check.Equal(t, "trash on leaving", f.update((*Tx).Leave).Trash, []File{b.Blob.File})
	f.wantConsistent()
}

func TestFailedUpdateHasNoEffect(t *testing.T) {
	f := openFixture(t, t.TempDir())
	f.setTotal(1)
	f.add("a", "1")
	var b *Entry
	todo, err := f.Update(t.Context(), Ordinary, func(tx *Tx) error {
		b = newEntry(tx, "b", "2")
		check.OK(t, tx.Add(b))
		tx.Leases.Take(b)
		tx.Claims.Outdate(b.Slot())
		return io.ErrNoProgress
	})
	check.Is(t, err, io.ErrNoProgress)
	check.Equal(t, "left to do", todo, Todo{})
	check.Equal(t, "held", f.Handles.has(b.ID), false)
	check.Equal(t, "names", f.names(), []string{"a"})
	check.Equal(t, "trash", len(f.update((*Tx).Leave).Trash), 0)
}

func TestEqualContentSharesABlobUntilTheLastObjectGoes(t *testing.T) {
	f := openFixture(t, t.TempDir())
	a, _ := f.add("a", "same")
	b, _ := f.add("b", "same")
	check.Equal(t, "file", b.Blob.File, a.Blob.File)
	remove := func(e *Entry) Todo { return f.update(func(tx *Tx) { tx.Remove(tx.Object(e.ID)) }) }
	check.Equal(t, "trash after one", len(remove(a).Trash), 0)
	check.Equal(t, "trash after both", remove(b).Trash, []File{a.Blob.File})
	f.wantConsistent()
}

func TestLeaseHoldsUntilItsSessionDies(t *testing.T) {
	f := openFixture(t, t.TempDir())
	holder := openFixture(t, f.dir)
	f.setTotal(1)
	f.add("held", "1")
	holder.access("held")
	f.add("b", "2")
	check.Equal(t, "names", f.names(), []string{"held", "b"})

	check.OK(t, holder.session.Leave())
	f.add("c", "3")
	check.Equal(t, "names", f.names(), []string{"c"})
}

func TestDeadSessionsTrashIsTakenOver(t *testing.T) {
	f := openFixture(t, t.TempDir())
	dying := openFixture(t, f.dir)
	e, _ := dying.add("a", "1")
	dying.update(func(tx *Tx) { tx.Remove(tx.Object(e.ID)) })
	check.Equal(t, "trash while it lives", len(f.update((*Tx).Reap).Trash), 0)
	check.OK(t, dying.session.Leave())
	check.Equal(t, "trash", f.update((*Tx).Reap).Trash, []File{e.Blob.File})
}

func TestClaimHoldsWhileItsFolderExistsAndNobodyWrites(t *testing.T) {
	f := openFixture(t, t.TempDir())
	slot := SlotOf("a", nil)
	try := func() (scratch string, got bool) {
		scratch = f.session.NewTemp()
		check.OK(t, os.Mkdir(scratch, 0o777))
		f.update(func(tx *Tx) { got = tx.Claims.Try(slot, Claim(filepath.Base(scratch))) })
		return scratch, got
	}
	scratch, first := try()
	_, second := try()
	f.session.RemoveTemp(scratch)
	_, third := try()
	todo := f.update(func(tx *Tx) { tx.Claims.Outdate(slot) })
	_, fourth := try()
	check.Equal(t, "claims", []bool{first, second, third, fourth}, []bool{true, false, true, true})
	check.Equal(t, "written", todo.Written, &slot)
}

func TestViewNeedsNoLock(t *testing.T) {
	f := openFixture(t, t.TempDir())
	other := openFixture(t, f.dir)
	f.add("a", "1")
	f.update(func(tx *Tx) {
		check.OK(t, tx.Add(newEntry(tx, "uncommitted", "2")))
		check.Equal(t, "names", other.names(), []string{"a"})
	})
}

func TestQueuesLagByABoundedAmount(t *testing.T) {
	f := openFixture(t, t.TempDir())
	f.add("a", "1")
	f.add("b", "2")
	check.Equal(t, "lag", f.access("a").lag, 2)
	f.update(func(tx *Tx) { tx.tick += maxLag })
	check.Equal(t, "lag", f.access("a").lag, 0)
	f.wantConsistent()
}

func TestAuditCoversEveryBucketInSteps(t *testing.T) {
	f := openFixture(t, t.TempDir())
	f.opts.Boot++
	var steps [][]uint64
	for range 3 {
		f.update(func(tx *Tx) {
			step := new(AuditStep)
			if tx.AuditDue() {
				step = tx.PlanAudit(7, []uint64{9, 7, 6, 5, 4, 3, 2, 0})
				tx.Files.Audited(step)
			}
			steps = append(steps, step.Buckets)
		})
	}
	check.Equal(t, "steps", steps, [][]uint64{{9, 7, 6, 5, 4, 3}, {9, 7, 2, 0}, nil})
}

func TestCheckFindsAMissingQueueEntry(t *testing.T) {
	f := openFixture(t, t.TempDir())
	e, _ := f.add("a", "1")
	f.update(func(tx *Tx) {
		tx.kv.Delete(queueKey(everything, e.tick))
		if _, err := tx.Check(); err == nil {
			t.Error("Check found nothing")
		}
	})
}
