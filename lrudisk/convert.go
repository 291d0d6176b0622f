package lrudisk

import (
	"cmp"
	"errors"
	"slices"
	"sync"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/segment"
)

const (
	firstBatch  = 16 << 10 // bytes to pack before the first originals are deleted
	syncsAtOnce = 32       // so that the file system can merge their waits for the disk
)

// A converter turns Pack on or off, while Open has the index to itself. It works in
// steps, each of which copies values to their new places and rebuilds the journal. The
// old journal does not name the copies, and the new one does not name the originals, so
// the journal's replacement is the step's one commit point.
type converter struct {
	cache *Cache
	store *store
	index *index.Index

	copies, originals []string // the files of this step

	unwritten []newRecord // what the next segment will hold
	size      int64       // of that segment
}

// A newRecord is an entry as a packed cache will have it.
type newRecord struct {
	index.Contents
	id     index.ID
	packed []byte
}

func newConverter(c *Cache, x *index.Index) *converter {
	return &converter{cache: c, store: c.store, index: x}
}

// changeFormat gives the directory the format that the options ask for. Turning Pack
// on leaves the values in their files, for packFiles.
func (v *converter) changeFormat() error {
	if err := v.store.finishCommits(); err != nil {
		return err
	}
	v.store.table.trim() // what would go at once needs no copy
	if v.store.opts.Pack {
		dateByFiles(v.store.dir, v.index)
		return v.commit(v.describeAll())
	}
	return v.commit(v.unpackAll())
}

// commit ends a step whose copying has had this result.
func (v *converter) commit(err error) error {
	s := v.store
	if err == nil {
		err = v.cache.rebuilder.rebuild()
	}
	if vfs.IsFull(err) { // the old journal stands, and a sweep would take a successful Open
		s.segments.Close()
		s.dir.WarnUndeleted(s.dir.Remove(v.copies...))
	}
	if err != nil {
		return err
	}
	if err := s.journal.Sync(); err != nil { // before the originals go
		return err
	}
	s.dir.WarnUndeleted(s.dir.Remove(v.originals...))
	v.cache.compactor.deleteDead()
	v.copies, v.originals = nil, nil
	return nil
}

// describeAll gives each entry a record in a segment. That takes a checksum of each
// value, which Java's lack.
func (v *converter) describeAll() error {
	for id := range v.index.OldestFirst() {
		c := v.index.Contents(id).Clone(nil)
		for i, value := range c.Values {
			if value.Summed() {
				continue
			}
			found, err := digestFile(v.store.dir.FS, v.store.dir.ValueFile(v.index.Key(id), i))
			if err != nil && !isNoValue(err) { // a Get will drop such an entry
				return err
			}
			c.Values[i] = index.Summed(int32(value.Size()), found.Sum)
		}
		if err := v.add(newRecord{Contents: c, id: id}); err != nil {
			return err
		}
	}
	return v.writeSegment()
}

// packFiles moves the small values that have files into segments. The disk may have
// little room, so each step packs twice as much as the last, whose originals have made
// room for it. What cannot be packed stays in its file until the next Open.
func (v *converter) packFiles() error {
	defer v.store.segments.RenewReserve()
	isSmallFile := func(value index.Value) bool { return !value.Packed() && value.Size() <= index.MaxPackedSize }
	unfinished := v.store.table.pendingKeys()
	var left []index.ID
	for id := range v.index.Range(0, v.index.End()) {
		if slices.ContainsFunc(v.index.Values(id), isSmallFile) && !slices.Contains(unfinished, v.index.Key(id)) {
			left = append(left, id)
		}
	}
	for limit := int64(firstBatch); len(left) > 0; limit *= 2 {
		fault := v.store.journal.WithRoomKept(v.index.Len(), func() error {
			done, err := v.packSome(left, limit)
			left = left[done:]
			return err
		})
		if len(v.originals) > 0 {
			if err := v.commit(nil); err != nil {
				return err
			}
		}
		if vfs.IsFull(fault) && limit > firstBatch {
			limit = firstBatch / 2
		} else if fault != nil {
			v.store.dir.Warn("cannot pack the values that have files", fault)
			break
		}
	}
	return nil
}

// packSome packs entries until it has written limit bytes. It returns how many of them
// need not be tried again.
func (v *converter) packSome(ids []index.ID, limit int64) (done int, err error) {
	for i := 0; i < len(ids) && limit > 0 && err == nil; i++ {
		if r, changed := v.readSmall(ids[i]); changed {
			limit -= segment.Size(v.index.Key(r.id), &r.Contents)
			err = v.add(r)
		}
		if err == nil && (limit <= 0 || i == len(ids)-1) {
			err = v.writeSegment()
		}
		if err == nil && len(v.unwritten) == 0 {
			done = i + 1
		}
	}
	return done, err
}

// readSmall returns an entry with all its small values packed, if they are all whole.
func (v *converter) readSmall(id index.ID) (r newRecord, ok bool) {
	s, old := v.store, v.index.Contents(id)
	r = newRecord{Contents: old.Clone(nil), id: id}
	for i, value := range old.Values {
		var data []byte
		var err error
		switch {
		case value.Size() > index.MaxPackedSize:
			continue
		case value.Packed():
			data, err = s.readPacked(&old, i)
		default:
			data, err = readSmallFile(s.dir.FS, s.dir.ValueFile(v.index.Key(id), i), index.MaxPackedSize)
		}
		if err != nil || !matches(data, value) {
			return r, false
		}
		r.Values[i], r.packed = index.Packed(int32(len(data)), value.Sum()), append(r.packed, data...)
	}
	return r, true
}

func (v *converter) add(r newRecord) error {
	r.Version = v.store.table.nextVersion()
	v.unwritten = append(v.unwritten, r)
	v.size += segment.Size(v.index.Key(r.id), &r.Contents)
	if v.size < min(max(v.store.opts.MaxBytes/64, firstBatch), 8<<20) {
		return nil
	}
	return v.writeSegment()
}

// writeSegment writes the records that have been added, and gives them to their entries.
func (v *converter) writeSegment() error {
	s, records, size := v.store, v.unwritten, v.size
	v.unwritten, v.size = nil, 0
	if len(records) == 0 {
		return nil
	}
	b, err := s.segments.Build(size)
	if err != nil {
		return err
	}
	defer b.Close()
	v.copies = append(v.copies, b.Path())
	for i := range records {
		r := &records[i]
		if _, err := b.Add(v.index.Key(r.id), &r.Contents, r.packed); err != nil {
			return err
		}
	}
	if err := b.Finish(); err != nil {
		return err
	}
	for _, r := range records {
		key, old := v.index.Key(r.id), v.index.Contents(r.id)
		for i, value := range old.Values {
			if !value.Packed() && r.Values[i].Packed() {
				v.originals = append(v.originals, s.dir.ValueFile(key, i))
			}
		}
		s.segments.Free(key, &old)
		v.index.SetContents(r.id, r.Contents)
	}
	return nil
}

// unpackAll gives each packed value a file, and leaves the segments to the sweeper. It
// does not verify the values: their checksums stay the same.
func (v *converter) unpackAll() error {
	s := v.store
	files := newFileWriter(s)
	var err error
	for id := range v.index.OldestFirst() {
		old := v.index.Contents(id)
		c := old.Clone(nil)
		for i := 0; i < len(c.Values) && err == nil; i++ {
			if !c.Values[i].Packed() {
				continue
			}
			path := s.dir.ValueFile(v.index.Key(id), i)
			data, unread := s.readPacked(&old, i)
			v.copies = append(v.copies, path)
			err = cmp.Or(unread, files.write(path, data))
			c.Values[i] = index.Summed(int32(len(data)), c.Values[i].Sum())
		}
		c.Extent = index.Extent{}
		v.index.SetContents(id, c)
	}
	err = cmp.Or(files.wait(), err)
	s.segments.Close()
	return errors.Join(err, s.dir.Sync())
}

// A fileWriter writes and syncs several files at once.
type fileWriter struct {
	store   *store
	running sync.WaitGroup
	slots   chan error // holds the results of earlier writes, one for each that may start
}

func newFileWriter(s *store) *fileWriter {
	w := &fileWriter{store: s, slots: make(chan error, syncsAtOnce)}
	for range syncsAtOnce {
		w.slots <- nil
	}
	return w
}

// write starts on a file, unless it finds that an earlier one has failed.
func (w *fileWriter) write(path string, data []byte) error {
	if err := <-w.slots; err != nil {
		return err
	}
	w.running.Go(func() { w.slots <- w.store.writeFile(path, data, true) })
	return nil
}

// wait returns a failure that write has not returned, if there is one.
func (w *fileWriter) wait() (err error) {
	w.running.Wait()
	for range len(w.slots) {
		err = cmp.Or(err, <-w.slots)
	}
	return err
}
