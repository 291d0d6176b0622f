package store

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// A run is the header and then a table. Above the bottom each value ends in one
// of these flags, and a tombstone is padded to the values' width.
const (
	flagDead = 0
	flagLive = 1
)

func (l *layer) unflag(stored []byte) (value []byte, dead bool) {
	if l.kind == kindBottom {
		return stored, false
	}
	if last := len(stored) - 1; last >= 0 && stored[last] == flagLive {
		return stored[:last], false
	}
	return nil, true
}

func (c *config) schemaOf(kind layerKind) table.Schema {
	schema := c.schema
	if kind == kindRun && schema.ValueWidth != table.Variable {
		schema.ValueWidth++
	}
	return schema
}

// mapRun opens whichever run is at path, and fills in its size and tail.
func (c *config) mapRun(e entry, path string) (*layer, error) {
	return c.mapLayer(e, path, false, func(l *layer) (err error) {
		if err := checkHeader(l.data, runHeader); err != nil {
			return err
		}
		switch l.table, err = table.Attach(l.data[headerSize:]); {
		case errors.Is(err, table.ErrVersion):
			return ErrNewer
		case err != nil:
			return err
		case l.table.Schema() != c.schemaOf(e.kind):
			return ErrSchema
		}
		l.size, l.tail = uint64(len(l.data)), le.Uint64(l.data[len(l.data)-wordSize:])
		return nil
	})
}

// openRun looks for the bottom under its own name and then at the base, in the
// order in which publish moves it.
func (c *config) openRun(e entry) (*layer, error) {
	l, err := c.mapRun(e, c.path(e.name()))
	if errors.Is(err, errMissing) && e.kind == kindBottom && c.base != "" {
		l, err = c.mapRun(e, c.base)
	}
	if err == nil && l.entry != e {
		release([]*layer{l})
		return nil, l.blame(errReplaced)
	}
	return l, err
}

// publish moves a bottom that the manifest lists to the base. Until that has
// worked the store is whole all the same, and the base is ignored.
func (c *config) publish(bottom entry) error {
	switch old, err := c.mapRun(bottom, c.base); {
	case err == nil:
		release([]*layer{old})
	case errors.Is(err, ErrNewer):
		return fmt.Errorf("%s: %w", c.base, ErrNewer)
	case !errors.Is(err, ErrDamaged):
		return err
	}
	from := c.path(bottom.name())
	err := c.FS.Rename(from, c.base)
	// Windows will move a file that another process has mapped, but not replace it.
	if err != nil && c.FS.Rename(c.base, c.path(entry{id: newID()}.name())) == nil {
		err = c.FS.Rename(from, c.base)
	}
	return err
}

// writeRun writes what m yields to a new file at path, and fills in e.
func (c *core) writeRun(path string, e *entry, m *merger) error {
	return c.create(path, func(f vfs.File) error {
		out := &pageWriter{file: f, buf: []byte(runHeader)}
		w := table.NewWriter(out, c.schemaOf(e.kind))
		if err := c.pour(w, m, e.kind); err != nil {
			return err
		}
		size, err := w.Finish()
		if err == nil {
			err = out.flush()
		}
		if err != nil {
			return err
		}
		var tail [wordSize]byte
		_, err = f.ReadAt(tail[:], headerSize+size-wordSize)
		e.size, e.tail = uint64(headerSize+size), le.Uint64(tail[:])
		return err
	})
}

func (c *core) pour(w *table.Writer, m *merger, kind layerKind) (err error) {
	defer catch(debug.SetPanicOnFault(true), &err, m.layers...)
	// What has been damaged since a lookup verified it must not get a new checksum.
	if err := m.distrust(); err != nil {
		return err
	}
	var flagged []byte
	tombstone := make([]byte, max(c.schema.ValueWidth, 0)+1)
	tombstone[len(tombstone)-1] = flagDead
	for err = m.seek(nil); err == nil; {
		var more bool
		if more, err = m.next(); !more {
			break
		}
		switch {
		case c.closed():
			err = ErrClosed
		case kind == kindRun && m.dead:
			err = w.Add(m.key, tombstone)
		case kind == kindRun:
			flagged = append(append(flagged[:0], m.value...), flagLive)
			err = w.Add(m.key, flagged)
		case !m.dead:
			err = w.Add(m.key, m.value)
		}
	}
	if damage := m.intact(); damage != nil {
		return damage // which may be why the writer refused a key
	}
	return err
}

// A pageWriter writes whole, aligned huge pages. Linux then caches and maps the
// file in such pages where it can, which spares a random read its TLB misses.
type pageWriter struct {
	file vfs.File
	buf  []byte
}

const hugePage = 2 << 20

func (w *pageWriter) Write(p []byte) (int, error) {
	if len(w.buf)+len(p) > hugePage/8 {
		w.buf = slices.Grow(w.buf, hugePage-len(w.buf))
	}
	for rest := p; len(rest) > 0; {
		n := min(len(rest), hugePage-len(w.buf))
		if w.buf, rest = append(w.buf, rest[:n]...), rest[n:]; len(w.buf) == hugePage {
			if err := w.flush(); err != nil {
				return 0, err
			}
		}
	}
	return len(p), nil
}

func (w *pageWriter) flush() error {
	_, err := w.file.Write(w.buf)
	w.buf = w.buf[:0]
	return err
}
