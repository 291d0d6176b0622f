package store

import (
	"errors"
	"os"

	"github.com/larder/larder/internal/store/manifest"
)

// sharedID stands for the ID of a shared file, when a fault is blamed on it.
const sharedID = 2

// mapShared maps a file of counters that all processes update in place, and makes
// it size bytes long if it is shorter. Such a file holds only hints and has no
// format to check, so it is a layer only in that it is mapped and can fault.
func (f *folder) mapShared(name string, size int, writable bool) (*layer, error) {
	open := func() (*layer, error) {
		return f.mapLayer(manifest.Entry{ID: sharedID}, f.path(name), writable, func(l *layer) error {
			if len(l.data) < size {
				return errUnreadable
			}
			return nil
		})
	}
	l, err := open()
	if !writable || !errors.Is(err, ErrDamaged) {
		return l, err
	}
	file, err := f.fs.OpenFile(f.path(name), os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(file.Allocate(int64(size)), file.Close()); err != nil {
		return nil, err
	}
	return open()
}

// isSharedFault reports whether err is a memory fault in a shared file.
func isSharedFault(err error) bool {
	d, ok := errors.AsType[*damage](err)
	return ok && d.id == sharedID
}
