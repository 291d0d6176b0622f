package vfs_test

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
)

func TestAFaultInAMappingIsAnError(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("a mapped file cannot be cut")
	}
	f := check.Must(vfs.OS.OpenFile(filepath.Join(t.TempDir(), "f"), os.O_RDWR|os.O_CREATE, 0o666))
	check.OK(t, f.Allocate(100))
	m := check.Must(f.Map(100, true))
	defer func() { check.OK(t, errors.Join(m.Close(), f.Close())) }()
	check.OK(t, vfs.CopyMapped(m, []byte("text")))
	check.Equal(t, "clone", string(check.Must(vfs.CloneMapped(m[:4]))), "text")
	check.OK(t, f.Truncate(0))
	check.Is(t, vfs.CopyMapped(m, []byte("text")), vfs.ErrFault)
	_, err := vfs.CloneMapped(m)
	check.Is(t, err, vfs.ErrFault)
}
