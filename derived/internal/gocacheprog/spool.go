package gocacheprog

import (
	"bufio"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync"

	"github.com/larder/larder/internal/vfs"
)

type digest = [sha256.Size]byte

// A spool is a folder, shared by processes, through which each output passes on
// its way into the cache. One that the cache does not take stays, named by its
// digest, since the build may depend on the put.
type spool struct {
	fs  vfs.FS
	dir string
}

// A draft is the body of a put in a temporary file.
type draft struct {
	path string // empty if no file could be made
	err  error  // why the file is not whole
}

// receive writes what body emits to a draft, which the caller must discard.
// Only an error of body is returned: a disk that fails costs one put, and body
// still runs to its end so that the next request can be found.
func (s spool) receive(body func(emit func([]byte)) error) (draft, error) {
	temp, err := s.fs.OpenFile(filepath.Join(s.dir, "tmp-"+rand.Text()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o444)
	if err != nil {
		return draft{err: err}, body(func([]byte) {})
	}
	// The go command writes 4 KiB at a time. After a failure, w takes nothing more.
	w := writers.Get().(*bufio.Writer)
	defer writers.Put(w)
	w.Reset(temp)
	bodyErr := body(func(p []byte) { _, _ = w.Write(p) })
	return draft{temp.Name(), errors.Join(w.Flush(), temp.Close())}, bodyErr
}

var writers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, 128<<10) }}

// keep returns a lasting path to d's content. A file that already has that
// content is left alone, because another build may have it mapped. The name has
// no extension: go/packages drops a compiled file with any but ".go".
func (s spool) keep(d draft) (string, error) {
	sum, err := s.sum(d.path)
	if err != nil {
		return "", err
	}
	path := filepath.Join(s.dir, hex.EncodeToString(sum[:]))
	there := func() bool {
		got, err := s.sum(path)
		return err == nil && got == sum
	}
	if there() {
		return path, nil
	}
	// Windows refuses to replace a file that another process has just put there and opened.
	if err := s.fs.Rename(d.path, path); err != nil && !there() {
		return "", err
	}
	return path, nil
}

func (s spool) sum(path string) (digest, error) {
	h := sha256.New()
	err := s.read(path, func(r io.Reader) error {
		_, err := io.Copy(h, r)
		return err
	})
	return digest(h.Sum(nil)), err
}

func (s spool) read(path string, use func(io.Reader) error) error {
	f, err := vfs.Open(s.fs, path)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

func (s spool) discard(d draft) {
	_ = s.fs.Remove(d.path) // failing that, it was kept, or goes with its generation
}
