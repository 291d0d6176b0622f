package gocacheprog

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"path/filepath"

	"github.com/larder/larder/internal/vfs"
)

// draftMemory is how much of a body is held before it goes to a file. Two in
// three puts are smaller, and so need none.
const draftMemory = 128 << 10

// A draft is the body of a put: the bytes in its file, and then those in buf.
type draft struct {
	spool   *spool
	buf     []byte
	file    vfs.File // may be nil
	written int64    // to file
	place   int      // file's, in spool.places
	err     error    // why the body is not whole
}

// receive makes a draft of what body emits, which the caller must discard. Only
// an error of body is returned: a disk that fails costs one put, and body still
// runs to its end so that the next request can be found.
func (s *spool) receive(size int64, body func(emit func([]byte)) error) (*draft, error) {
	d := &draft{spool: s, buf: make([]byte, 0, min(size, draftMemory))}
	return d, body(func(p []byte) {
		if len(d.buf)+len(p) > draftMemory {
			d.flush()
		}
		d.buf = append(d.buf, p...)
	})
}

func (d *draft) size() int64 { return d.written + int64(len(d.buf)) }

func (d *draft) reader() io.Reader {
	return io.MultiReader(io.NewSectionReader(d.file, 0, d.written), bytes.NewReader(d.buf))
}

// flush moves buf to the file. If that fails, the whole draft moves to the next place.
func (d *draft) flush() {
	var first error
	for d.err == nil {
		err := d.flushHere(first != nil)
		if err == nil {
			d.written = d.size()
			break
		}
		first = cmp.Or(first, err)
		d.place++
		if d.place == len(d.spool.places) {
			d.err = first
		}
	}
	d.buf = d.buf[:0]
}

func (d *draft) flushHere(moved bool) error {
	if d.file != nil && !moved {
		_, err := d.file.Write(d.buf)
		return err
	}
	file, err := d.spool.create(d.spool.places[d.place])
	if err != nil {
		return err
	}
	if _, err := io.Copy(file, d.reader()); err != nil {
		d.spool.remove(file)
		return err
	}
	d.discard()
	d.file = file
	return nil
}

// keep returns a lasting path to the content, named by its digest. A file that
// already has that content is left alone, because another build may have it
// mapped. The name has no extension: go/packages drops a compiled file with any
// but ".go".
func (d *draft) keep() (string, error) {
	d.flush()
	if d.err != nil {
		return "", d.err
	}
	sum, err := digestOf(d.reader())
	if err != nil {
		return "", err
	}
	fsys, temp := d.spool.fs, d.file.Name()
	path := filepath.Join(filepath.Dir(temp), hex.EncodeToString(sum[:]))
	isThere := func() bool {
		f, err := vfs.Open(fsys, path)
		if err != nil {
			return false
		}
		got, err := digestOf(f)
		return errors.Join(err, f.Close()) == nil && got == sum
	}
	if isThere() {
		return path, nil
	}
	// Windows refuses to replace a file that another process has just put there and opened.
	if err := fsys.Rename(temp, path); err != nil && !isThere() {
		return "", err
	}
	return path, nil
}

func digestOf(r io.Reader) ([sha256.Size]byte, error) {
	h := sha256.New()
	_, err := io.Copy(h, r)
	return [sha256.Size]byte(h.Sum(nil)), err
}

func (d *draft) discard() {
	if d.file != nil {
		d.spool.remove(d.file)
	}
}

func (s *spool) remove(temp vfs.File) {
	_ = temp.Close()             // it has been read back, or is not wanted
	_ = s.fs.Remove(temp.Name()) // failing that, it was kept, or goes with its generation
}
