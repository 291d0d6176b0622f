package store

import (
	"encoding/binary"
	"errors"
	"io"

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
		switch {
		case errors.Is(err, table.ErrVersion):
			return ErrNewer
		case err != nil:
			return err
		case l.table.Schema() != f.schemaOf(e.Kind):
			return ErrSchema
		}
		l.Size, l.Tail = uint64(len(l.data)), binary.LittleEndian.Uint64(l.data[len(l.data)-tailSize:])
		return nil
	})
}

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

// writeRun writes the entries that fill adds to a new file at path, and fills in
// the size and tail of e.
func (f *folder) writeRun(path string, e *manifest.Entry, fill func(*table.Writer) error) error {
	return f.create(path, func(file vfs.File) error {
		if _, err := io.WriteString(file, runHeader); err != nil {
			return err
		}
		w := table.NewWriter(file, f.schemaOf(e.Kind))
		if err := fill(w); err != nil {
			return err
		}
		size, err := w.Finish()
		if err != nil {
			return err
		}
		size += manifest.HeaderSize
		var tail [tailSize]byte
		_, err = file.ReadAt(tail[:], size-tailSize)
		e.Size, e.Tail = uint64(size), binary.LittleEndian.Uint64(tail[:])
		return err
	})
}
