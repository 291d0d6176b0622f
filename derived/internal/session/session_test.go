package session

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

func joined(t *testing.T, dir string) *Session {
	t.Helper()
	s := New(vfs.OS, dir, warn.New(nil))
	check.OK(t, s.Join())
	t.Cleanup(func() { check.OK(t, s.Leave()) })
	return s
}

func TestSessionIsAliveFromJoinToLeave(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "tmp")
	observer, s := joined(t, dir), joined(t, dir)
	check.Equal(t, "alive", check.Must(observer.Alive(s.ID())), true)
	check.OK(t, s.Leave())
	check.Equal(t, "alive after Leave", check.Must(observer.Alive(s.ID())), false)

	check.OK(t, os.WriteFile(filepath.Join(dir, s.ID().String()), nil, 0o666)) // as a kill leaves it
	check.Equal(t, "alive without its lock", check.Must(observer.Alive(s.ID())), false)
}

func TestRejoinReplacesADeletedLockFile(t *testing.T) {
	dir := t.TempDir()
	observer, s := joined(t, dir), joined(t, dir)
	check.OK(t, os.Remove(filepath.Join(dir, s.ID().String())))
	check.OK(t, s.Rejoin())
	check.Equal(t, "alive", check.Must(observer.Alive(s.ID())), true)
}

func TestTemporaryFilesAreListedByOwnerAndRemoved(t *testing.T) {
	dir := t.TempDir()
	other, s := joined(t, dir), joined(t, dir)
	for _, owner := range []*Session{s, s, other} {
		check.OK(t, check.Must(owner.Create(owner.NewTemp(), 0o444)).Close())
	}
	check.Equal(t, "files", len(check.Must(other.List())[s.ID()]), 3)
	s.RemoveTemps()
	files := check.Must(other.List())
	check.Equal(t, "files left", files[s.ID()], []string{filepath.Join(dir, s.ID().String())})
	check.Equal(t, "the other's files", len(files[other.ID()]), 2)
}
