package store

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"runtime"
	"sync"

	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

const runHeader = "MTAC\x00\x00\x00\x01"

// A run is the header and then a table. Above the bottom each value ends in one
// of these flags, and a tombstone is padded to the values' width.
const (
	flagTombstone = 0
	flagValue     = 1
)

// unflag decodes a value of the run l.
func (l *layer) unflag(stored []byte) (value []byte, tombstone bool) {
	if l.Kind == manifest.Bottom {
		return stored, false
	}
	if last := len(stored) - 1; last >= 0 && stored[last] == flagValue {
		return stored[:last], false
	}
	return nil, true
}

func (f *folder) schemaOf(kind manifest.Kind) table.Schema {
	schema := f.schema
	if kind == manifest.Run && schema.ValueWidth != table.Variable {
		schema.ValueWidth++
	}
	return schema
}

// mapRun opens whichever run is at path, and fills in its size and tail.
func (f *folder) mapRun(e manifest.Entry, path string) (*layer, error) {
	return f.mapLayer(e, path, false, func(l *layer) (err error) {
		l.table, err = table.Attach(l.data[manifest.HeaderSize:])
		if err := checkRunHeader(l.data, err == nil); err != nil {
			return err
		}
		if errors.Is(err, table.ErrVersion) {
			return ErrNewer
		} else if err != nil {
			return err
		}
		l.Size, l.Tail = uint64(len(l.data)), tailOf(l.data)
		return f.checkSchema(l)
	})
}

// checkRunHeader tells a later version from a damaged version number. A later release
// may keep the table as it is, but will then call that the next version.
func checkRunHeader(data []byte, tableSound bool) error {
	const nextHeader = "MTAC\x00\x00\x00\x02"
	err := manifest.CheckHeader(data, runHeader)
	if errors.Is(err, ErrNewer) && tableSound && !bytes.HasPrefix(data, []byte(nextHeader)) {
		return errVersion
	}
	return err
}

func (f *folder) checkSchema(run *layer) error {
	if run.table.Schema() != f.schemaOf(run.Kind) {
		return ErrSchema
	}
	return nil
}

func tailOf(data []byte) uint64 { return binary.LittleEndian.Uint64(data[len(data)-tailSize:]) }

// tailSize is how many of a file's last bytes the manifest holds.
const tailSize = 8

// openRun opens the run e. It looks for a bottom under its own name and then
// where it is published, in the order in which it moves.
func (f *folder) openRun(e manifest.Entry) (*layer, error) {
	l, err := f.mapRun(e, f.path(e.Name()))
	if errors.Is(err, errMissing) && e.Kind == manifest.Bottom {
		l, err = f.mapRun(e, f.base.path(f, e))
	}
	if err == nil && l.Entry != e {
		l.release()
		return nil, l.blame(errReplaced)
	}
	return l, err
}

// A newRun is a run that has been written and synced, but is not listed yet.
type newRun struct {
	manifest.Entry
	parity manifest.Parity
}

// A selector says whether a merge keeps its current op. An error ends the merge.
type selector func(*merger) (bool, error)

// writeRun merges layers into a new run, whose name ends in suffix.
func (f *folder) writeRun(kind manifest.Kind, suffix string, layers []*layer, keep selector) (*newRun, error) {
	run := &newRun{Entry: manifest.Entry{Kind: kind, ID: manifest.NewID()}}
	return run, f.create(f.path(run.Name()+suffix), func(file vfs.File) error {
		out, done := bufferFor(&runWriter{file, run}, sizeOf(layers))
		defer done()
		_, _ = out.WriteString(runHeader) // Flush returns any error
		w := table.NewWriter(out, f.schemaOf(kind))
		err := f.merge(w, layers, kind, keep)
		if err == nil {
			_, err = w.Finish()
		}
		if err := cmp.Or(err, out.Flush()); err != nil {
			return err
		}
		var tail [tailSize]byte
		if _, err := file.ReadAt(tail[:], int64(run.Size)-tailSize); err != nil {
			return err
		}
		run.Tail = tailOf(tail[:])
		return file.Sync()
	})
}

// hugePage is the size of the writes that let Linux map a file in huge pages.
const hugePage = 2 << 20

var hugeBuffers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, hugePage) }}

// bufferFor returns the buffer for a run of about size bytes. A smaller run than a few
// huge pages is not worth the page faults of a large one.
func bufferFor(w io.Writer, size uint64) (out *bufio.Writer, done func()) {
	if size < 2*hugePage {
		return bufio.NewWriterSize(w, int(min(size, 64<<10))), func() {}
	}
	out = hugeBuffers.Get().(*bufio.Writer)
	out.Reset(w)
	return out, func() {
		out.Reset(nil)
		hugeBuffers.Put(out)
	}
}

// A runWriter keeps the size and the parity of what it writes.
type runWriter struct {
	file vfs.File
	run  *newRun
}

func (w *runWriter) Write(p []byte) (int, error) {
	w.run.parity.Add(int64(w.run.Size), p)
	w.run.Size += uint64(len(p))
	return w.file.Write(p)
}

// merge adds the content of layers to w, as a run of the given kind holds it.
func (f *folder) merge(w *table.Writer, layers []*layer, kind manifest.Kind, keep selector) (err error) {
	defer vfs.CatchFault(vfs.TrapFaults(), &err, faultIn(layers))
	m := newMerger(layers)
	// What has been damaged since a lookup verified it must not get a new checksum.
	if err := m.verifyAgain(); err != nil {
		return err
	}
	// With few processors, a writer that returns from a sync would otherwise wait 10 ms for one.
	const yieldInterval = 2048
	entries := 0
	var flagged []byte
	tombstone := make([]byte, max(f.schema.ValueWidth, 0)+1)
	tombstone[len(tombstone)-1] = flagTombstone
	for err = m.seek(nil); err == nil; entries++ {
		if entries%yieldInterval == yieldInterval-1 {
			runtime.Gosched()
		}
		var more bool
		more, err = m.next()
		if !more {
			break
		}
		var kept bool
		kept, err = keep(m)
		switch {
		case !kept:
		case kind == manifest.Run && m.Tombstone:
			err = w.Add(m.Key, tombstone)
		case kind == manifest.Run:
			flagged = append(append(flagged[:0], m.Value...), flagValue)
			err = w.Add(m.Key, flagged)
		case !m.Tombstone:
			err = w.Add(m.Key, m.Value)
		}
	}
	if damage := m.intact(); damage != nil {
		return damage // which may be why the writer refused a key
	}
	return err
}
