package vfs

import "errors"

func (f osFile) Allocate(size int64) error {
	if err := f.reserve(size); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return f.appendZeros(size)
}

// appendZeros reserves space the portable way, by writing to it.
func (f osFile) appendZeros(size int64) error {
	info, err := f.Stat()
	if err != nil || info.Size() >= size {
		return err
	}
	zeros := make([]byte, min(size-info.Size(), 256<<10))
	for at := info.Size(); at < size; at += int64(len(zeros)) {
		if _, err := f.WriteAt(zeros[:min(size-at, int64(len(zeros)))], at); err != nil {
			return err
		}
	}
	return nil
}
