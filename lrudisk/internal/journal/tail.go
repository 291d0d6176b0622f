package journal

import (
	"math"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/mapped"
)

// A tail is the end of a packed journal. It keeps room there allocated and
// mapped, so that a record reaches the operating system without a system call.
type tail struct {
	file     vfs.File
	end      int64
	mappable bool
	data     vfs.Mapping // the whole file, or nil
}

// tryAppend copies p into the mapping, if it fits and no page faults.
func (t *tail) tryAppend(p []byte) bool {
	if t.end+int64(len(p)) > int64(len(t.data)) || mapped.Copy(t.data[t.end:], p) != nil {
		return false
	}
	t.end += int64(len(p))
	return true
}

// Write makes room for p. Where it cannot map that, it uses a system call.
func (t *tail) Write(p []byte) (int, error) {
	t.reserve(len(p))
	if t.tryAppend(p) {
		return len(p), nil
	}
	if t.data != nil {
		return 0, mapped.ErrFault
	}
	n, err := t.file.WriteAt(p, t.end)
	t.end += int64(n)
	return n, err
}

// reserve tries to map room for n bytes, and a thirty-second of the file beyond.
func (t *tail) reserve(n int) {
	need := t.end + int64(n)
	if !t.mappable || need <= int64(len(t.data)) {
		return
	}
	size := (need + need/32 + 2*blockSize) / blockSize * blockSize
	t.unmap()
	if size > math.MaxInt || t.file.Allocate(size) != nil {
		return
	}
	if data, err := t.file.Map(int(size), true); err == nil {
		t.data = data
	}
}

func (t *tail) unmap() {
	if t.data != nil {
		_ = t.data.Close() // what was written stays with the file
		t.data = nil
	}
}

// close gives back the unused room. It leaves the file open.
func (t *tail) close() {
	if t.data != nil {
		t.unmap()
		_ = t.file.Truncate(t.end) // zeros at the end do no harm
	}
}
