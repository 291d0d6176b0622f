package store

import (
	"bytes"
	"cmp"
	"crypto/subtle"
	"errors"
	"io/fs"
	"math"
	"slices"

	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// A salvage describes a layer on the heap that stands in for a damaged file,
// until an editor writes it anew.
type salvage struct {
	cause error
	// lossy is set if keys are missing that had been written. That leaves out the
	// tail that a power loss takes, after which the store is as it once was.
	lossy bool
	torn  bool // a power loss has cut this journal short, so the layers above are void
	// tolerated is set for a run that has been restored whole, if there is no room to
	// write it anew. It then counts as sound.
	tolerated bool
}

var errNotDamaged = errors.New("no damage found")

// salvage returns what can be trusted of a damaged layer. It fails if the damage
// hides which keys the layer had, or cannot be found. An entry without a size stands
// for a base file that no manifest lists.
func (f *folder) salvage(e manifest.Entry, top bool, cause error) (*layer, error) {
	l := &layer{Entry: e, salvage: &salvage{cause: cause}}
	data, err := f.readLayer(l)
	if err != nil {
		return nil, err
	}
	if e.Kind == manifest.Journal {
		err = f.salvageJournal(l, data, top)
	} else {
		err = f.salvageRun(l, data)
	}
	if err != nil {
		return nil, err
	}
	return l.retain(), nil
}

// readLayer returns as many bytes of l's file as the manifest lists, and fills in
// its path and file. What the disk cannot read is left as zeros.
func (f *folder) readLayer(l *layer) ([]byte, error) {
	l.path = f.path(l.Name())
	file, err := vfs.Open(f.fs, l.path)
	if errors.Is(err, fs.ErrNotExist) && l.Kind == manifest.Bottom {
		l.path = f.base.path(f, l.Entry)
		file, err = vfs.Open(f.fs, l.path)
	}
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	l.file, err = file.Stat()
	if err != nil {
		return nil, err
	}
	l.Size = cmp.Or(l.Size, uint64(l.file.Size()))
	cutShort := l.Size > uint64(l.file.Size())+manifest.PageSize // by more than a parity restores
	if l.Size < manifest.HeaderSize || l.Size > math.MaxInt || cutShort && (l.Kind != manifest.Journal || l.Size > 2*journal.MaxBatch) {
		return nil, errReplaced
	}
	data := make([]byte, l.Size)
	for at := 0; at < len(data); {
		n, _ := file.ReadAt(data[at:], int64(at))
		at = (at+n)&^(manifest.PageSize-1) + manifest.PageSize
	}
	return data, nil
}

func (f *folder) salvageJournal(l *layer, data []byte, top bool) error {
	j, loss, err := journal.Salvage(data, l.ID, &f.schema, !top)
	if err != nil {
		return err
	}
	l.journal, l.mem = j, j.Mem()
	l.salvage.lossy, l.salvage.torn = loss.Keys, loss.Torn
	return nil
}

// copyStoppedHead stops the processes that may still be appending to a salvaged
// head, having replayed it before the damage. It returns copied, a copy of head,
// or a new copy if they have added to it.
func (f *folder) copyStoppedHead(head *layer, copied manifest.Entry) (manifest.Entry, error) {
	f.invalidateJournal(head.Name())
	final := &layer{Entry: head.Entry, salvage: new(salvage)}
	data, err := f.readLayer(final)
	if err != nil {
		return copied, err
	}
	if err := f.salvageJournal(final, data, true); err != nil {
		return copied, err
	}
	if final.journal.Used() == head.journal.Used() {
		return copied, nil
	}
	return f.copyJournal(final.mem.Batch())
}

// salvageRun undoes the damage from the run's parity if it lies in one page.
// Otherwise it keeps the sound entries, and notes the ranges of the others.
func (f *folder) salvageRun(l *layer, data []byte) error {
	l.table = attachListed(l.Entry, data)
	if l.table != nil && l.table.Verify() == nil {
		// A memory fault may have been a passing one. Any other cause would come again.
		asListed := l.file.Size() == int64(l.Size) && manifest.CheckHeader(data, runHeader) == nil
		if asListed && !errors.Is(l.salvage.cause, errUnreadable) && l.Tail != 0 {
			return errNotDamaged
		}
		l.Tail = tailOf(data)
		return f.checkSchema(l)
	}
	if restored := restorePage(l.Entry, data, f.readSpare().Parities[l.ID]); restored != nil {
		l.table = restored
		return f.checkSchema(l)
	}
	if l.table == nil && table.RestoreEnds(data[manifest.HeaderSize:]) {
		l.table = attachListed(l.Entry, data)
	}
	if l.table == nil {
		return errUnreadable
	}
	l.Tail = tailOf(data)
	if l.table.Verify() == nil {
		return f.checkSchema(l)
	}
	if table.Suspects(data[manifest.HeaderSize:]) == nil {
		return errReplaced // each block is sound, but some are those of another table
	}
	if err := f.checkSchema(l); err != nil {
		return err
	}
	sound := bytes.NewBuffer(make([]byte, 0, len(data)))
	w := table.NewWriter(sound, l.table.Schema())
	lost, err := l.table.Salvage(w)
	if err == nil {
		_, err = w.Finish()
	}
	if err == nil {
		l.table, err = table.Attach(sound.Bytes())
	}
	l.lost, l.salvage.lossy = lost, lost != nil
	return err
}

// attachListed returns the table in data if that can be the run e, or else nil.
func attachListed(e manifest.Entry, data []byte) *table.Table {
	t, err := table.Attach(data[manifest.HeaderSize:])
	if err != nil || e.Tail != 0 && tailOf(data) != e.Tail {
		return nil
	}
	return t
}

// restorePage corrects data in place and returns its table, if one page is wrong.
// The parity shows how that page differs, and the checksums which one it is.
func restorePage(e manifest.Entry, data []byte, parity manifest.Parity) *table.Table {
	if len(parity) != min(len(data), manifest.PageSize) {
		return nil
	}
	diff := slices.Clone(parity)
	diff.Add(0, data)
	for _, at := range table.Suspects(data[manifest.HeaderSize:]) {
		page := data[min(at+manifest.HeaderSize, len(data)-1)&^(manifest.PageSize-1):]
		subtle.XORBytes(page, page, diff)
		if t := attachListed(e, data); t != nil && t.Verify() == nil {
			return t
		}
		subtle.XORBytes(page, page, diff)
	}
	return nil
}
