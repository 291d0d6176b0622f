package store

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"runtime/debug"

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
		if err := manifest.CheckHeader(l.data, runHeader); err != nil {
			return err
		}
		l.table, err = table.Attach(l.data[manifest.HeaderSize:])
		if errors.Is(err, table.ErrVersion) {
			return ErrNewer
		} else if err != nil {
			return err
		}
		l.Size, l.Tail = uint64(len(l.data)), tailOf(l.data)
		return f.checkSchema(l)
	})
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
		// The header would put every write of the table across two pages.
		out := bufio.NewWriterSize(&runWriter{file, run}, int(min(sizeOf(layers), 2<<20)))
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
	defer catch(debug.SetPanicOnFault(true), &err, layers...)
	m := newMerger(layers)
	// What has been damaged since a lookup verified it must not get a new checksum.
	if err := m.verifyAgain(); err != nil {
		return err
	}
	var flagged []byte
	tombstone := make([]byte, max(f.schema.ValueWidth, 0)+1)
	tombstone[len(tombstone)-1] = flagTombstone
	for err = m.seek(nil); err == nil; {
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
