package journal

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/cachedir"
)

// ErrNotOpen means that there is no file to append to until a rebuild succeeds.
var ErrNotOpen = errors.New("the journal is not open")

// A Writer appends to a journal, and rebuilds it. It is safe for concurrent use. The
// methods that queue a record need the cache's lock on its index, as do those that say so.
// The others take it themselves.
//
// Lock order: fileMu, that lock.
type Writer struct {
	queue
	dir    *cachedir.Dir
	config Config

	// Drain, if set, is called when hits are queued faster than their callers can
	// write them. It must arrange for a Flush, and not wait for it.
	Drain func()

	schedule schedule // guarded by queue.mu

	fileMu     sync.Mutex                        // held to write or replace the file; release it with unlockFile
	file       atomic.Pointer[cachedir.HeldFile] // may be loaded without fileMu
	nameSynced bool                              // the directory has been synced since the file got its name
	end        tail                              // of a packed file; while it is lent to the queue, queue.mu guards it
	spare      []byte                            // the queue's next buffer
}

// NewWriter returns a writer that goes on from state. It can queue records at
// once, and write them after [Writer.Open] or [Writer.Rebuild].
func NewWriter(dir *cachedir.Dir, c Config, state *State, indexLock *sync.Mutex) *Writer {
	w := &Writer{dir: dir, config: c}
	w.mu = indexLock
	w.format, w.packed, w.discard = textLines{}, c.Pack, c.ReadOnly
	if c.Pack {
		w.format = packedWords{}
	}
	w.records, w.words, w.end.cursor = state.records, state.cursor.words, state.cursor
	if !c.Sync { // only Linux promises to sync what was written through a mapping
		w.end.maxRoom = min(c.MaxBytes/256+1, 1<<20)
	}
	if state.unsummed {
		w.unsummed.fill()
	}
	return w
}

// Open opens the journal that was loaded, which must be ours, regular and in the
// format to write. No other call may be under way.
func (w *Writer) Open() error {
	flag := os.O_WRONLY | os.O_APPEND
	if w.packed {
		flag = os.O_RDWR
	}
	f, err := w.dir.Hold(w.dir.File(fileName), flag)
	w.file.Store(f)
	w.nameSynced = false
	if err == nil {
		w.end.file = f
	}
	return err
}

// Close closes the file, and writes nothing. No other call may be under way.
func (w *Writer) Close() error {
	f := w.file.Swap(nil)
	if f == nil {
		return nil
	}
	w.takeBack()
	w.end.close()
	return f.Close()
}

// IsOpen reports whether there is a file to append to.
func (w *Writer) IsOpen() bool { return w.file.Load() != nil }

// IsCurrent reports whether the open file is the one that [Load] would read.
func (w *Writer) IsCurrent() (bool, error) {
	return w.dir.LeadsTo(w.dir.File(fileName), w.file.Load())
}

// Flush returns when every record queued so far is with the operating system.
// What it fails to write stays queued, so the next write completes a torn record.
func (w *Writer) Flush() error {
	if w.packed && w.isWritten() {
		return nil
	}
	w.fileMu.Lock()
	defer w.unlockFile()
	return w.writeQueue()
}

// Reserve tries to make room for [Writer.TryPut].
func (w *Writer) Reserve() {
	w.fileMu.Lock()
	defer w.unlockFile()
	w.takeBack()
	if w.IsOpen() {
		w.end.reserve(64) // so that other Sets are unlikely to take it all
	}
	_ = w.writeQueue() // TryPut then fails, and the Flush of an edit says why
}

// TryFlush is Flush for a caller that goes on regardless. It logs a failure.
func (w *Writer) TryFlush() { w.Warn(w.Flush()) }

// Warn logs a failure to write the journal, unless err is nil.
func (w *Writer) Warn(err error) { w.dir.Warn("cannot write the journal", err) }

// Sync returns when every record queued so far is on the disk.
func (w *Writer) Sync() error {
	w.fileMu.Lock()
	defer w.unlockFile()
	w.clearUnsummed()
	err := w.writeQueue()
	if err == nil {
		err = w.syncFile()
	}
	if err != nil {
		w.restoreUnsummed()
	}
	return err
}

// FlushReads writes the queued hits, unless another goroutine is writing and
// will find them when it is done. So a Get waits for no other call.
func (w *Writer) FlushReads() {
	// Two turns cover nearly all overlaps. More would let a stream of other
	// Gets hold this caller here.
	for turn := 0; w.HasReads(); turn++ {
		if turn == 2 && w.Drain != nil {
			w.Drain()
			return
		}
		if !w.fileMu.TryLock() {
			return
		}
		err := w.writeQueue()
		w.fileMu.Unlock()
		w.Warn(err)
	}
}

func (w *Writer) unlockFile() {
	w.fileMu.Unlock()
	w.FlushReads()
}

// writeQueue needs fileMu.
func (w *Writer) writeQueue() error {
	data, wasFailing := w.take(w.spare)
	w.spare = data
	var n int
	var err error
	switch f := w.file.Load(); {
	case len(data) == 0:
	case f == nil:
		err = ErrNotOpen
	case w.packed:
		n, err = w.end.Write(data)
	default:
		n, err = f.Write(data)
	}
	if err != nil || wasFailing {
		w.putBack(data[n:], err != nil)
	}
	if errors.Is(err, vfs.ErrFault) {
		return errors.Join(err, w.Close()) // it may have been cut short, so only a rebuild is safe
	}
	if err == nil && w.packed {
		w.lend(&w.end)
	}
	return err
}

// syncFile needs fileMu.
func (w *Writer) syncFile() error {
	f := w.file.Load()
	if f == nil {
		return ErrNotOpen
	}
	if err := f.Sync(); err != nil {
		// The system may have thrown the pages away, and a second sync would
		// not say so. Only a rebuild is safe.
		return errors.Join(err, w.Close())
	}
	if w.nameSynced {
		return nil
	}
	err := w.dir.Sync()
	w.nameSynced = err == nil
	return err
}
