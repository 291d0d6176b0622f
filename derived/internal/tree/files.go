package tree

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/vfs"
)

const (
	// A batch is handed over at either of these sizes. A larger file is streamed.
	batchBytes = 512 << 10
	batchFiles = 256

	// maxBatches bounds the memory on a machine with many processors.
	maxBatches = 12
)

// A fileWriter creates the files of a tree on several goroutines, since nearly
// all the time of an extraction is the kernel's. Creating a file locks its
// folder, so each goroutine takes a batch of neighbours.
type fileWriter struct {
	root      vfs.Root
	direct    direct
	batchSize int
	filling   *batch
	spare     chan *batch // the batches that no worker has
	workers   sync.WaitGroup
	err       atomic.Pointer[error] // the first of any worker
}

type batch struct {
	files []node
	ends  []int // of each file in data
	data  []byte
}

// newFileWriter returns a writer for files of at most size bytes together.
func newFileWriter(root vfs.Root, direct direct, size int64) *fileWriter {
	w := &fileWriter{root: root, direct: direct, batchSize: int(min(size, batchBytes)), filling: new(batch)}
	w.spare = make(chan *batch, min(2*runtime.GOMAXPROCS(0), maxBatches))
	for range cap(w.spare) {
		w.spare <- new(batch)
	}
	return w
}

// add reads a file's content from r. The file may not exist until close.
func (w *fileWriter) add(n node, r io.Reader, size int64) error {
	if size > batchBytes {
		return createFile(w.root, n, r)
	}
	if b := w.filling; len(b.files) == batchFiles || len(b.data)+int(size) > batchBytes {
		w.filling = <-w.spare
		w.workers.Go(func() {
			w.write(b)
			w.spare <- b
		})
	}
	b, start := w.filling, len(w.filling.data)
	if b.data == nil {
		b.data = make([]byte, 0, w.batchSize)
	}
	b.data = b.data[:start+int(size)]
	if _, err := io.ReadFull(r, b.data[start:]); err != nil {
		return err
	}
	b.files = append(b.files, n)
	b.ends = append(b.ends, len(b.data))
	return w.failure()
}

// close writes what is left and waits for the workers.
func (w *fileWriter) close() error {
	if len(w.filling.files) > 0 {
		w.write(w.filling)
	}
	w.workers.Wait()
	return w.failure()
}

func (w *fileWriter) failure() error {
	if err := w.err.Load(); err != nil {
		return *err
	}
	return nil
}

// write creates b's files and empties b.
func (w *fileWriter) write(b *batch) {
	if err := w.create(b); err != nil {
		w.err.CompareAndSwap(nil, &err)
	}
	*b = batch{files: b.files[:0], ends: b.ends[:0], data: b.data[:0]}
}

func (w *fileWriter) create(b *batch) error {
	start := 0
	for i, n := range b.files {
		content := b.data[start:b.ends[i]]
		start = b.ends[i]
		if w.direct.createFile(n, content) {
			awaitRunnable(w.root, n)
		} else if err := createFile(w.root, n, bytes.NewReader(content)); err != nil {
			return err
		}
	}
	return nil
}

// ExtractFile creates the file name from the stream of a file. Of layout, only Perm and ModTime count.
func ExtractFile(fsys vfs.FS, name string, r io.Reader, layout Layout) error {
	return createFile(fsys, node{name: name, perm: layout.Perm.Perm(), modTime: layout.ModTime}, r)
}

// A place is a vfs.FS or a vfs.Root.
type place interface {
	OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error)
	Chtimes(name string, atime, mtime time.Time) error
}

func createFile(dir place, n node, content io.Reader) error {
	// O_NONBLOCK means nothing to a regular file, and saves the four calls with which package os sets and clears it.
	f, err := dir.OpenFile(n.name, os.O_WRONLY|os.O_CREATE|os.O_EXCL|syscall.O_NONBLOCK, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, content)
	dated := vfs.TrySetModTime(f, n.modTime)
	if err := errors.Join(err, f.Chmod(n.perm), f.Close()); err != nil {
		return err
	}
	awaitRunnable(dir, n)
	if dated {
		return nil
	}
	return dir.Chtimes(n.name, time.Time{}, n.modTime)
}

// awaitRunnable returns once a new file, if it is a program, can be run.
func awaitRunnable(dir place, n node) {
	if n.perm&0o111 != 0 {
		platform.AwaitWriters(dir.OpenFile(n.name, os.O_RDONLY, 0))
	}
}
