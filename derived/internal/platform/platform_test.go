package platform

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
)

func TestReplaceExchanges(t *testing.T) {
	for name, replace := range map[string]func(fsys vfs.FS, from, to string) error{"at once": Replace, "in steps": exchangeInSteps} {
		t.Run(name, func(t *testing.T) {
			t.Chdir(t.TempDir())
			check.OK(t, os.MkdirAll("from/new", 0o777))
			check.OK(t, os.MkdirAll("to/old", 0o777))
			check.OK(t, replace(vfs.OS, "from", "to"))
			check.OK(t, os.Remove("to/new"))
			check.OK(t, os.Remove("from/old"))
			if err := replace(vfs.OS, "missing", "to"); err == nil {
				t.Error("replaced a folder with nothing")
			}
			check.OK(t, os.Remove("to")) // a failure leaves it in place
		})
	}
}

func TestReadOnlyFoldersMoveOnMacOS(t *testing.T) {
	if !HasExecuteBits {
		t.Skip("needs permission bits")
	}
	t.Chdir(t.TempDir())
	modeOf := func(name string) fs.FileMode {
		info, err := os.Stat(name)
		check.OK(t, err)
		return info.Mode().Perm()
	}
	for name, mode := range map[string]fs.FileMode{"from": 0o555, "to": 0o500} {
		check.OK(t, errors.Join(os.Mkdir(name, 0o700), os.Chmod(name, mode)))
	}
	check.OK(t, unsealing(vfs.OS, "from", "to", func(fsys vfs.FS, from, to string) error {
		if modeOf(from)&modeOf(to)&0o200 == 0 {
			return fs.ErrPermission
		}
		return replace(fsys, from, to)
	}))
	if from, to := modeOf("from"), modeOf("to"); from != 0o500 || to != 0o555 {
		t.Errorf("from is %v and to is %v, want their modes exchanged", from, to)
	}
}

func TestStampChangesWithARestart(t *testing.T) {
	name := filepath.Join(t.TempDir(), "file")
	check.OK(t, os.WriteFile(name, nil, 0o666))
	info, err := os.Stat(name)
	check.OK(t, err)
	before, boot := StampOf(info), vfs.Boot
	defer func() { vfs.Boot = boot }()
	vfs.Boot = func() uint64 { return boot() + 1 }
	if StampOf(info) == before {
		t.Error("a file that was verified before the restart would still be trusted")
	}
}
