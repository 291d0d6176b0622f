package catalog

import (
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/larder/larder/internal/errs"
)

// TooLarge returns the error for an object that alone exceeds the limit on bytes.
func TooLarge(limit int64) error {
	return errs.Because(errs.TooLarge, "the object alone exceeds Limits.Bytes, %d", limit)
}

// NewBlob returns a blob for content whose file the caller will put in place. If the index has that
// content already, the blob keeps its number, so the new file heals every object that shares it.
// Nothing refers to the blob until it is passed to [Tx.Add] or [Tx.AddUnlisted].
func (t *Tx) NewBlob(digest [32]byte, s Storage, size int64, checksum uint64) Blob {
	b, known := t.Blob(digest, s)
	if !known {
		b.File.Number = t.nextFile
		t.nextFile++
	}
	b.Size, b.Checksum = size, checksum
	return b
}

// Add makes e a new object, the current one of its slot, and evicts what the limits then demand.
// Its blob comes from [View.Blob] or [Tx.NewBlob].
func (t *Tx) Add(e *Entry) error {
	if err := t.create(e); err != nil {
		return err
	}
	t.list(&e.Record)
	t.set(e.key(), &e.Record)
	t.setUsage(&e.Record)
	t.Eviction.makeRoom(&e.Record)
	t.stats.Saves++
	return nil
}

// AddUnlisted is like [Tx.Add] for an object that nobody can find, and that lasts only as long as
// the lease that the caller goes on to take.
func (t *Tx) AddUnlisted(e *Entry) error {
	if err := t.create(e); err != nil {
		return err
	}
	t.markRemoved(&e.Record)
	return nil
}

// create gives e its identity and a reference to its blob.
func (t *Tx) create(e *Entry) error {
	if e.Blob.Size > t.limits.Bytes {
		return TooLarge(t.limits.Bytes)
	}
	old, known := t.Blob(e.Digest, e.Storage)
	if !known {
		t.kv.Set(key(tableFiles, bigEndian(e.Blob.File.Number)), nil)
	}
	t.stats.Bytes += e.Blob.Size - old.Size
	e.Blob.refs, e.Blob.keepUntil = old.refs+1, old.keepUntil
	t.set(e.blobKey(), &e.Blob)

	// An ID is the tick, so that IDs sort in the order of saving, and then random bits, because
	// a power loss or a lost index can set the ticks back.
	e.status, e.usage = current, usage{}
	t.queues.nextTick(&e.usage, t.queues.now())
	e.Saved = e.Accessed()
	binary.BigEndian.PutUint64(e.ID[:8], e.tick)
	binary.BigEndian.PutUint64(e.ID[8:], rand.Uint64())
	t.setTimes(&e.Record)
	t.Leases.collectExpired()
	return nil
}

// BlobOf returns what the index says now of e's blob, unless that has lost e's file.
func (v *View) BlobOf(e *Entry) (b Blob, ok bool) {
	b, ok = v.Blob(e.Digest, e.Storage)
	return b, ok && b.File == e.Blob.File
}

// SetStamp records the stamp that e's file had when it was right, or with zero that it is wrong.
// It does nothing if the file has gone from the index.
func (t *Tx) SetStamp(e *Entry, stamp uint64) {
	if b, ok := t.BlobOf(e); ok {
		b.Stamp = stamp
		t.set(e.blobKey(), &b)
	}
}

// SetVersion labels e.
func (t *Tx) SetVersion(e *Entry, generation, revision int64) {
	e.Version = []int64{generation, revision}
	t.set(e.key(), &e.Record)
}

// Remove takes e out of sight at once, and gives up its content when the last lease on it ends.
func (t *Tx) Remove(e *Entry) {
	r := &e.Record
	t.unlist(r)
	if t.Leases.leased(r) {
		t.markRemoved(r)
	} else {
		t.discard(r)
	}
}

// DropDamaged removes e because of what is wrong with its content.
func (t *Tx) DropDamaged(e *Entry, cause error) {
	t.Remove(e)
	t.stats.Damaged++
	t.todo.Warnings = append(t.todo.Warnings, Warning{"derived: dropped a damaged object", errs.Wrap("derived", "check", e.Name, cause)})
}

// list makes r the current object of its slot, and puts it in its queues.
func (t *Tx) list(r *Record) {
	s := r.Slot()
	var id ID
	if t.get(key(tableCurrent, s[:]), &id) {
		t.supersede(s, t.follow(id), r.Digest)
	}
	t.kv.Set(key(tableCurrent, s[:]), r.ID[:])
	t.queues.enqueue(r)
}

// supersede marks old as replaced by an object with the given digest.
func (t *Tx) supersede(s Slot, old *Record, digest [32]byte) {
	if old == nil {
		return
	}
	old.status = superseded
	t.set(old.key(), old)
	if old.Digest != digest {
		t.kv.Set(key(tableSuperseded, s[:], old.Digest[:], old.ID[:]), nil)
	}
}

// unlist undoes list. The caller goes on to markRemoved or discard.
func (t *Tx) unlist(r *Record) {
	if s := r.Slot(); r.status == current {
		t.kv.Delete(key(tableCurrent, s[:]))
	} else {
		t.kv.Delete(key(tableSuperseded, s[:], r.Digest[:], r.ID[:]))
	}
	t.queues.dequeue(r)
}

// markRemoved keeps an unlisted record for its leases.
func (t *Tx) markRemoved(r *Record) {
	r.status = removed
	t.kv.Set(key(tableRemoved, r.ID[:]), nil)
	t.set(r.key(), r)
	t.setUsage(r)
}

// discard forgets an unlisted record, and its blob if no other has it.
func (t *Tx) discard(r *Record) {
	t.kv.Delete(r.key())
	t.kv.Delete(key(tableUsages, r.ID[:]))
	t.deleteTimes(r)
	if r.status == removed {
		t.kv.Delete(key(tableRemoved, r.ID[:]))
	}
	var b Blob
	if !t.needBlob(r, &b) {
		return
	}
	b.keepUntil = t.keptUntil(r, &b)
	b.refs--
	if b.refs > 0 {
		t.set(r.blobKey(), &b)
		return
	}
	t.kv.Delete(r.blobKey())
	t.stats.Bytes -= b.Size
	if time.Unix(0, b.keepUntil).After(t.now) {
		t.todo.Lingers = true
		t.Leases.expireAt(b.keepUntil, key(tableFiles, bigEndian(b.File.Number)))
	} else {
		t.Files.giveUp(b.File.Number)
	}
}
