package vfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/larder/larder/internal/proctest"

	"github.com/larder/larder/internal/check"
)

func TestMain(m *testing.M) {
	proctest.Main(m, map[string]proctest.Role{"hold": func(args []string) error {
		f, err := Open(OS, args[0])
		if err != nil {
			return err
		}
		if err := f.Lock(Exclusive); err != nil {
			return err
		}
		_, _ = os.Stdout.WriteString("locked\n")
		_, _ = io.Copy(io.Discard, os.Stdin)
		return f.Close()
	}})
}

func create(t *testing.T, path string) File {
	t.Helper()
	f, err := OS.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	check.OK(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func expectTryLock(t *testing.T, f File, mode LockMode, want bool) {
	t.Helper()
	if got, err := f.TryLock(mode); got != want || err != nil {
		t.Fatalf("TryLock(%d) = %v, %v, want %v", mode, got, err, want)
	}
}

func TestLocksBelongToTheFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "lock")
	a, b, c := create(t, path), create(t, path), create(t, path)
	expectTryLock(t, a, Shared, true)
	expectTryLock(t, b, Shared, true)
	check.OK(t, b.Close())
	expectTryLock(t, c, Exclusive, false)
	check.OK(t, a.Unlock())
	expectTryLock(t, c, Exclusive, true)
	expectTryLock(t, a, Shared, false)
	if err := b.Lock(Shared); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("locking a closed file: %v", err)
	}
}

func TestALockDiesWithItsProcess(t *testing.T) {
	f := create(t, filepath.Join(t.TempDir(), "lock"))
	child := proctest.Start(t, "hold", f.Name())
	child.Line()
	expectTryLock(t, f, Shared, false)
	child.Kill()
	check.OK(t, f.Lock(Exclusive))
}

func TestAllocateKeepsContentAndMappingsShareIt(t *testing.T) {
	for name, grow := range map[string]func(osFile, int64) error{"native": osFile.Allocate, "portable": osFile.appendZeros} {
		t.Run(name, func(t *testing.T) {
			const size = 300_000
			f := create(t, filepath.Join(t.TempDir(), "data"))
			_, err := f.Write([]byte("ab"))
			check.OK(t, err)
			check.OK(t, grow(f.(osFile), size))
			check.OK(t, grow(f.(osFile), 1))
			if _, err := f.Map(0, false); !errors.Is(err, fs.ErrInvalid) {
				t.Errorf("mapping no bytes: %v", err)
			}
			m, err := f.Map(size, true)
			check.OK(t, err)
			check.OK(t, f.Close())
			m[size-1] = 'z'
			check.OK(t, m.Close())
			got, err := os.ReadFile(f.Name())
			check.OK(t, err)
			if len(got) != size || string(got[:3]) != "ab\x00" || got[size-1] != 'z' {
				t.Errorf("%d bytes, from %q to %q", len(got), got[:3], got[len(got)-1])
			}
		})
	}
}

func TestAnOpenFileSurvivesItsReplacement(t *testing.T) {
	dir := t.TempDir()
	path, next := filepath.Join(dir, "a"), filepath.Join(dir, "b")
	check.OK(t, os.WriteFile(path, []byte("old"), 0o666))
	check.OK(t, os.WriteFile(next, []byte("new"), 0o666))
	f := create(t, path)
	check.OK(t, OS.Rename(next, path))
	check.OK(t, OS.SyncDir(dir))
	if got, err := io.ReadAll(f); string(got) != "old" || err != nil {
		t.Errorf("read %q, %v", got, err)
	}
	if _, err := Open(OS, next); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("opening the old name: %v", err)
	}
}
