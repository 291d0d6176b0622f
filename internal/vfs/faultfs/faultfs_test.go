package faultfs

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func write(f *FS, path, content string, sync bool) error {
	file, err := f.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
	if err != nil {
		return err
	}
	_, err = file.Write([]byte(content))
	if err == nil && sync {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}

func TestFailNthReachesEveryCall(t *testing.T) {
	root := t.TempDir()
	for n := 1; ; n++ {
		f := New(root)
		reached := f.FailNth(n)
		err := write(f, filepath.Join(root, "a"), "data", true)
		if errors.Is(err, ErrInjected) != reached() || f.OpenFiles() != 0 {
			t.Fatalf("call %d: reached %v, error %v, %d files open", n, reached(), err, f.OpenFiles())
		}
		if !reached() {
			if n != 5 || f.Calls() != 4 {
				t.Errorf("the sweep ended at %d, after %d calls", n, f.Calls())
			}
			return
		}
	}
}

func TestAFullDiskRecoversWhenFilesGo(t *testing.T) {
	root := t.TempDir()
	f, a, b := New(root), filepath.Join(root, "a"), filepath.Join(root, "b")
	f.SetFree(6)
	if err := write(f, a, "1234", false); err != nil {
		t.Fatal(err)
	}
	if err := write(f, b, "1234", false); !errors.Is(err, ErrFull) {
		t.Fatalf("got %v", err)
	}
	if err := errors.Join(f.Remove(a), write(f, b, "123456", false)); err != nil {
		t.Fatal(err)
	}
}

func TestCrashLosesOnlyWhatWasNotSynced(t *testing.T) {
	old, latest := "old", strings.Repeat("new", sectorSize)
	for name, tc := range map[string]struct {
		syncFile, syncDir bool
		want              map[string]bool
	}{
		"nothing": {false, false, map[string]bool{"old": true, "new": true, "torn": true}},
		"file":    {true, false, map[string]bool{"old": true, "new": true}},
		"both":    {true, true, map[string]bool{"new": true}},
	} {
		t.Run(name, func(t *testing.T) {
			root := t.TempDir()
			path := filepath.Join(root, "a")
			err := os.WriteFile(path, []byte(old), 0o666)
			f := New(root)
			err = errors.Join(err, write(f, path+".tmp", latest, tc.syncFile), f.Rename(path+".tmp", path))
			if tc.syncDir {
				err = errors.Join(err, f.SyncDir(root))
			}
			seen, rng := map[string]bool{}, rand.New(rand.NewPCG(1, 2))
			for range 40 {
				dst := t.TempDir()
				crashErr := f.Crash(rng, dst)
				got, readErr := os.ReadFile(filepath.Join(dst, "a"))
				if err := errors.Join(err, crashErr, readErr); err != nil {
					t.Fatal(err)
				}
				switch string(got) {
				case old:
					seen["old"] = true
				case latest:
					seen["new"] = true
				default:
					seen["torn"] = true
				}
			}
			if diff := cmp.Diff(tc.want, seen); diff != "" {
				t.Errorf("outcomes (-want +got):\n%s", diff)
			}
		})
	}
}
