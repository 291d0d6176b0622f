package blobs

import (
	"bytes"
	"io"
	"math"

	"github.com/larder/larder/internal/vfs"
)

// A Need bounds how many more bytes some work will write.
type Need struct{ Least, Most int64 }

// A Space makes room on a full disk.
type Space interface {
	// Retry runs step. If that finds the disk full, it may free some space and run it again.
	Retry(need Need, step func() error) error
	// Held bounds the bytes that Retry could free.
	Held() int64
}

// noSpace is the Space that frees nothing.
type noSpace struct{}

func (noSpace) Retry(_ Need, step func() error) error { return step() }
func (noSpace) Held() int64                           { return 0 }

// An output writes a draft's file, and has room made for it on a full disk.
//
// Nothing should be evicted for content that will not fit anyway. So if the size is not known, the
// rest of the content goes to an overflow first, and moves to the file once it has been measured.
type output struct {
	file  vfs.File
	space Space
	temps Temps
	total Need // the size of the whole file

	written  int64     // to file
	overflow *overflow // nil while writes go to file
	gambling bool      // the overflow has had no room either
}

func (o *output) size() int64 {
	if o.overflow == nil {
		return o.written
	}
	return o.written + o.overflow.size()
}

func (o *output) Write(p []byte) (n int, err error) {
	if o.overflow == nil {
		if o.gambling || o.total.Least == o.total.Most {
			return o.writeFile(p)
		}
		n, err = o.file.Write(p)
		o.written += int64(n)
		if !vfs.IsFull(err) {
			return n, err
		}
		o.overflow = &overflow{temps: o.temps, limit: o.space.Held(), cause: err}
	}
	if o.overflow.size()+int64(len(p)-n) > o.overflow.limit {
		return n, o.overflow.cause
	}
	if o.overflow.add(p[n:]) {
		return len(p), nil
	}
	o.gambling, o.total.Least = true, o.size()
	if err := o.drain(); err != nil {
		return n, err
	}
	rest, err := o.writeFile(p[n:])
	return n + rest, err
}

func (o *output) writeFile(p []byte) (written int, err error) {
	err = o.space.Retry(o.need(len(p)), func() error {
		n, err := o.file.Write(p[written:])
		written += n
		return err
	})
	o.written += int64(written)
	return written, err
}

// need returns what is left to write, of which next bytes are at hand.
func (o *output) need(next int) Need {
	return Need{max(o.total.Least-o.written, int64(next)), max(o.total.Most-o.written, int64(next))}
}

// drain moves the overflow to the file.
func (o *output) drain() error {
	overflow := o.overflow
	o.overflow = nil
	defer overflow.discard()
	return copyChunks(writerFunc(o.writeFile), overflow.reader(), func() error { return nil })
}

// finish completes and closes the file.
func (o *output) finish() error {
	if o.overflow != nil {
		o.total = Need{o.size(), o.size()}
		if err := o.drain(); err != nil {
			return err
		}
	}
	file := o.file
	o.file = nil
	return file.Close()
}

func (o *output) discard() {
	if o.overflow != nil {
		o.overflow.discard()
	}
	if o.file != nil {
		_ = o.file.Close() // its content is not wanted
	}
}

// storedSize bounds the size of the file for content of this size, which is zero if it is not known.
func storedSize(size int64, compressed bool) Need {
	switch {
	case size <= 0:
		return Need{0, math.MaxInt64}
	case compressed:
		return Need{0, size + size/256 + 64} // what Zstandard adds at most
	}
	return Need{size, size}
}

// overflowMemory is how much of an overflow is held in memory. The folder of temporary files, which
// takes the rest, is often on the same full disk.
const overflowMemory = 16 << 20

// An overflow holds the end of a file for which its disk has no room.
type overflow struct {
	temps Temps
	limit int64 // beyond which no eviction could make room
	cause error

	head   []byte
	tail   vfs.File // may be nil
	inTail int64
}

func (o *overflow) size() int64 { return int64(len(o.head)) + o.inTail }

// add reports false, and adds nothing, if there is no room for p.
func (o *overflow) add(p []byte) bool {
	if o.tail == nil && len(o.head)+len(p) <= overflowMemory {
		o.head = append(o.head, p...)
		return true
	}
	if o.tail == nil {
		tail, err := o.temps.CreateOuter()
		if err != nil {
			return false
		}
		o.tail = tail
	}
	_, err := o.tail.Write(p)
	if err == nil {
		o.inTail += int64(len(p))
	}
	return err == nil
}

func (o *overflow) reader() io.Reader {
	return io.MultiReader(bytes.NewReader(o.head), io.NewSectionReader(o.tail, 0, o.inTail))
}

func (o *overflow) discard() {
	if o.tail != nil {
		_ = o.tail.Close() // it has been read back, or is not wanted
		o.temps.RemoveTemp(o.tail.Name())
	}
}
