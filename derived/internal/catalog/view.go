package catalog

import (
	"errors"
	"iter"

	"github.com/larder/larder/internal/store"
)

// A View reads the catalog as of one moment. It is valid until its function returns, and what it
// returns is the caller's own. Once it has met damage it finds nothing, and its function is run again.
type View struct {
	cat *Catalog
	kv  *store.Tx
	summary
	value    []byte // the last that was read; kept for its capacity
	coder    coder
	err      error // the first contradiction met
	tolerant bool  // whatever is incomplete counts as absent, and is no error
}

// load reads the summary, and reports whether the index is known to be whole.
func (v *View) load() (whole bool) {
	hasState := v.get(key(tableState), &v.state)
	v.get(key(tableClock), &v.clock)
	v.get(key(tableAgenda), &v.agenda)
	if !v.get(key(tableHeader), &v.header) && !v.get(key(tableSpare), &v.header) {
		v.header = header{storeEpoch: v.kv.Epoch(), generation: v.epoch, epoch: v.epoch}
		v.headerMissing = true
	}
	if !hasState {
		v.state = state{epoch: v.header.epoch, limits: defaultLimits}
	}
	return hasState && v.err == nil && v.kv.Epoch() != 0 && v.header.storeEpoch == v.kv.Epoch() && v.header.epoch == v.epoch
}

// contradiction notes that one key disagrees with another.
func (v *View) contradiction() {
	if !v.tolerant {
		v.err = errInconsistent
	}
}

// Err returns the damage met so far. Check it before acting outside the index on what was read.
func (v *View) Err() error { return errors.Join(v.kv.Err(), v.err) }

// Current returns the latest object saved in a slot, or nil if that has gone.
func (v *View) Current(s Slot) *Entry {
	var id ID
	if !v.get(key(tableCurrent, s[:]), &id) {
		return nil
	}
	e := v.Object(id)
	if e == nil {
		v.contradiction()
	}
	return e
}

// Object returns the object with this ID, superseded or not, or nil.
func (v *View) Object(id ID) *Entry {
	e := new(Entry)
	if !v.readRecord(id, &e.Record) || e.status == removed || !v.needBlob(&e.Record, &e.Blob) {
		return nil
	}
	return e
}

// Superseded reports whether a slot has an object with this digest that other content has replaced.
func (v *View) Superseded(s Slot, digest [32]byte) bool {
	for range v.scan(key(tableSuperseded, s[:], digest[:]), len(ID{})) {
		return true
	}
	return false
}

// Blob returns the blob that stores some content in a certain way, if there is one.
func (v *View) Blob(digest [32]byte, s Storage) (b Blob, ok bool) {
	ok = v.readBlob(blobKey(digest, s), &b)
	return b, ok
}

func (v *View) readBlob(k []byte, b *Blob) bool {
	b.File.Epoch = v.epoch
	return v.get(k, b)
}

// needBlob reads r's blob. Only damage makes it fail.
func (v *View) needBlob(r *Record, b *Blob) bool {
	b.File.Epoch = v.epoch
	return v.need(r.blobKey(), b)
}

// readRecord reads an object's record, removed or not.
func (v *View) readRecord(id ID, r *Record) bool {
	return v.get(key(tableObjects, id[:]), r) && v.need(key(tableUsages, id[:]), &r.usage)
}

// follow returns the record that another key refers to. Only damage makes it nil.
func (v *View) follow(id ID) *Record {
	r := new(Record)
	if !v.readRecord(id, r) {
		v.contradiction()
		return nil
	}
	return r
}

// records yields the records from an ID on, removed ones included.
func (v *View) records(from ID) iter.Seq[*Record] {
	return func(yield func(*Record) bool) {
		for _, value := range v.scanRange(key(tableObjects, from[:]), prefixEnd(key(tableObjects)), 1, len(from)) {
			r := new(Record)
			if v.decode(value, r) && v.need(key(tableUsages, r.ID[:]), &r.usage) && !yield(r) {
				return
			}
		}
	}
}

func (v *View) decode(data []byte, into stored) bool {
	ok := v.coder.decode(data, into)
	if !ok {
		v.contradiction()
	}
	return ok
}

func (v *View) get(k []byte, into stored) bool {
	return v.has(k) && v.decode(v.value, into)
}

// need is get for a key that another refers to.
func (v *View) need(k []byte, into stored) bool {
	ok := v.get(k, into)
	if !ok {
		v.contradiction()
	}
	return ok
}

// has leaves the key's value in v.value.
func (v *View) has(k []byte) bool {
	value, ok := v.kv.AppendValue(v.value[:0], k)
	if ok {
		v.value = value
	}
	return ok
}

// scan yields the keys that start with prefix, without it, and their values. The rest of each key
// must have keySize bytes. It stops at damage.
func (v *View) scan(prefix []byte, keySize int) iter.Seq2[[]byte, []byte] {
	return v.scanRange(prefix, prefixEnd(prefix), len(prefix), keySize)
}

func (v *View) scanRange(from, to []byte, skip, keySize int) iter.Seq2[[]byte, []byte] {
	return func(yield func(k, value []byte) bool) {
		for k, value := range v.kv.Scan(from, to) {
			if len(k) != skip+keySize {
				v.contradiction()
			} else if v.err == nil && !yield(k[skip:], value) {
				return
			}
			if v.err != nil {
				return
			}
		}
	}
}
