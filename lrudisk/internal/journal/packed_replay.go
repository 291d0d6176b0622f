package journal

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"io"
	"maps"
	"slices"

	"github.com/larder/larder/lrudisk/internal/index"
)

// maxRecord is more than the longest packed record.
const maxRecord = 16 << 10

// A packedReplay turns a packed journal into an index. It opens no file.
type packedReplay struct {
	State
	applied int64                 // records
	commits map[string]openCommit // by key
}

// An openCommit is a commit record that no put has followed yet.
type openCommit struct {
	contents index.Contents
	at       int64
}

// isPackedHeader reports whether b starts with a whole header of any version.
func isPackedHeader(b []byte) bool {
	const end = packedHeaderSize - crcSize
	return len(b) >= packedHeaderSize && hasPrefix(b, packedMagic) &&
		binary.LittleEndian.Uint32(b[end:]) == index.ExtendSum(0, b[:end])
}

// replayPacked reads the journal that starts with header. If that is damaged, the
// journal counts as ours if any record does.
func replayPacked(in io.Reader, header []byte, c Config) (*State, error) {
	r := &packedReplay{State: emptyState(c), commits: make(map[string]openCommit)}
	switch {
	case bytes.Equal(header, packedHeader(c)):
		r.Header = HeaderOurs
	case isPackedHeader(header):
		r.Header = HeaderOther
		r.ValueCount = int(min(binary.LittleEndian.Uint32(header[len(packedMagic)+5:]), index.MaxValueCount))
		return &r.State, nil
	default:
		r.Damaged, r.Irregular = 1, true
	}
	p := &packedParser{
		in: bufio.NewReaderSize(in, 16*maxRecord), packer: newPacker(c), valueCount: c.ValueCount,
		hash: r.Index.Hasher(), end: int64(len(header)),
	}
	if err := parseAhead(p.run, r.applyBatch); err != nil {
		return nil, err
	}
	if r.Header != HeaderOurs {
		return new(emptyState(c)), nil
	}
	r.size, r.Damaged, r.Irregular = p.end, r.Damaged+p.damaged, r.Irregular || p.irregular
	r.Packed = true
	r.renumber(c)
	r.listUnfinished()
	return &r.State, nil
}

func (r *packedReplay) applyBatch(b *packedBatch) {
	for i := range b.records {
		if ahead := i + lookahead; ahead < len(b.records) && b.records[ahead].name != "" {
			r.Index.Prefetch(b.records[ahead].hash)
		}
		r.Header = HeaderOurs
		r.apply(&b.records[i])
		r.applied++
	}
}

func (r *packedReplay) apply(rec *parsedRecord) {
	x := r.Index
	switch rec.kind {
	case kindPut:
		r.puts.add(rec.size)
		r.put(rec)
	case kindCommit:
		r.commits[rec.name] = openCommit{rec.contents.Clone(nil), r.applied}
	case kindErase:
		delete(r.commits, rec.name)
		r.remove(index.Lookup(x, rec.name, rec.hash))
	case kindDrop:
		r.remove(rec.id)
	case kindRead:
		if x.Has(rec.id) {
			x.Use(rec.id)
		}
	case kindMove:
		if x.Has(rec.id) && x.Extent(rec.id) == rec.from {
			x.SetExtent(rec.id, rec.to)
		}
	case kindObsolete:
		if x.Has(rec.id) && x.Extent(rec.id) == rec.from {
			x.Remove(rec.id) // the commit that replaced it, if any, still counts
		}
	}
}

func (r *packedReplay) put(rec *parsedRecord) {
	x := r.Index
	if len(r.commits) > 0 {
		delete(r.commits, rec.name)
	}
	if x.Has(rec.id) && x.Key(rec.id) == rec.name {
		x.Use(rec.id)
	} else {
		// The ID or the key is taken only if the record of a removal was lost.
		r.remove(rec.id)
		r.remove(index.Lookup(x, rec.name, rec.hash))
		x.AddAt(rec.id, rec.name, rec.hash)
	}
	x.SetContents(rec.id, rec.contents)
	r.unsummed = r.unsummed || !index.AllSummed(rec.contents.Values)
}

func (r *packedReplay) remove(id index.ID) {
	if r.Index.Has(id) {
		delete(r.commits, r.Index.Key(id))
		r.Index.Remove(id)
	}
}

// renumber gives up the memory of a cache that once had far more entries. The
// journal's IDs then no longer hold.
func (r *packedReplay) renumber(c Config) {
	old := r.Index
	if int(old.End()) < 2*old.Len()+1<<16 {
		old.CollectIDs()
		return
	}
	r.Index, r.Irregular = index.New(c.ValueCount, c.BlockSize), true
	for id := range old.OldestFirst() {
		key := old.Key(id)
		r.Index.SetContents(r.Index.Add(key, r.Index.Hash(key)), old.Contents(id))
	}
}

func (r *packedReplay) listUnfinished() {
	x := r.Index
	inOrder := func(a, b string) int { return cmp.Compare(r.commits[a].at, r.commits[b].at) }
	for _, key := range slices.SortedFunc(maps.Keys(r.commits), inOrder) {
		u := Unfinished{ID: x.Find(key), New: new(r.commits[key].contents)}
		if u.ID == 0 {
			u.ID = x.Add(key, x.Hash(key))
		} else {
			u.Old = new(x.Contents(u.ID).Clone(nil))
		}
		x.SetContents(u.ID, *u.New)
		r.Unfinished = append(r.Unfinished, u)
	}
}
