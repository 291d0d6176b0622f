package platform

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestReplaceExchanges(t *testing.T) {
	for name, replace := range map[string]func(from, to string) error{"at once": Replace, "in steps": exchangeInSteps} {
		t.Run(name, func(t *testing.T) {
			t.Chdir(t.TempDir())
			check(t, os.MkdirAll("from/new", 0o777))
			check(t, os.MkdirAll("to/old", 0o777))
			check(t, replace("from", "to"))
			check(t, os.Remove("to/new"))
			check(t, os.Remove("from/old"))
			if err := replace("missing", "to"); err == nil {
				t.Error("replaced a folder with nothing")
			}
			check(t, os.Remove("to")) // a failure leaves it in place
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
		check(t, err)
		return info.Mode().Perm()
	}
	for name, mode := range map[string]fs.FileMode{"from": 0o555, "to": 0o500} {
		check(t, errors.Join(os.Mkdir(name, 0o700), os.Chmod(name, mode)))
	}
	check(t, unsealing("from", "to", func(from, to string) error {
		if modeOf(from)&modeOf(to)&0o200 == 0 {
			return fs.ErrPermission
		}
		return replace(from, to)
	}))
	if from, to := modeOf("from"), modeOf("to"); from != 0o500 || to != 0o555 {
		t.Errorf("from is %v and to is %v, want their modes exchanged", from, to)
	}
}

func TestStampChangesWithARestart(t *testing.T) {
	name := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(name, nil, 0o666))
	info, err := os.Stat(name)
	check(t, err)
	before, boot := StampOf(info), Boot
	defer func() { Boot = boot }()
	Boot = func() uint64 { return boot() + 1 }
	if StampOf(info) == before {
		t.Error("a file that was verified before the restart would still be trusted")
	}
}
