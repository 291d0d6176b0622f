package catalog

import (
	"bytes"
	"slices"
)

// PageSize is how many objects a [Cursor] reads in one transaction.
const PageSize = 256

// A Cursor is a place in a walk through the objects, in the order of saving. The walk takes a
// transaction for each page, and leaves out what is saved after its first. The zero Cursor walks
// all objects.
type Cursor struct {
	Name string // if set, the walk costs time only for the objects of this name
	Done bool   // no page follows

	started   bool
	from, end ID   // what is left of all objects
	ids       []ID // what is left of a name's
}

// Page returns the objects at a cursor, and the cursor after them.
func (v *View) Page(at Cursor) (page []*Record, next Cursor) {
	if at.Name != "" {
		page, next = v.pageOfName(at)
	} else {
		page, next = v.pageOfAll(at)
	}
	v.addLatestUses(page)
	return page, next
}

func (v *View) pageOfAll(at Cursor) (page []*Record, next Cursor) {
	if !at.started {
		at.started = true
		copy(at.end[:], bigEndian(v.tick+1))
	}
	for r := range v.records(at.from) {
		if compareIDs(r.ID, at.end) >= 0 {
			break
		}
		if len(page) == PageSize {
			at.from = r.ID
			return page, at
		}
		if r.status != removed {
			page = append(page, r)
		}
	}
	at.Done = true
	return page, at
}

// pageOfName takes all of a name's IDs at the start, since accesses reorder its queue.
func (v *View) pageOfName(at Cursor) (page []*Record, next Cursor) {
	if !at.started {
		at.started = true
		at.ids = slices.SortedFunc(v.queue(nameGroup(at.Name)), compareIDs)
	}
	n := min(len(at.ids), PageSize)
	for _, id := range at.ids[:n] {
		if r := new(Record); v.readRecord(id, r) && r.status != removed {
			page = append(page, r)
		}
	}
	at.ids = at.ids[n:]
	at.Done = len(at.ids) == 0
	return page, at
}

func compareIDs(a, b ID) int { return bytes.Compare(a[:], b[:]) }
