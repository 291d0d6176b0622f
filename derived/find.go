package derived

import (
	"bytes"
	"iter"
	"slices"
)

// pageSize is how many objects Find and Verify read while they hold the lock.
const pageSize = 256

// Find yields the objects that q selects, superseded ones included, in the order they were saved.
// It is not an access, and takes no lease. An error is the last thing that it yields.
//
// The loop may use the cache, to remove objects for instance. Find yields each object that is
// there throughout exactly once; one that comes or goes meanwhile may be yielded or not. A query
// with a Name costs time only for the objects of that name.
func (c *Cache) Find(q Query) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		next := allPages()
		if q.Name != "" {
			next = namePages(q.Name)
		}
		for more := true; more; {
			var page []*record
			if err := c.update(func(t *txn) error { page, more = next(t); return nil }); err != nil {
				yield(Object{}, wrap("find", q.Name, err))
				return
			}
			for _, r := range page {
				if o := r.object(); q.selects(o) && !yield(o, nil) {
					return
				}
			}
		}
	}
}

func (q Query) selects(o Object) bool {
	for k, want := range q.Attrs {
		if got, ok := o.Attrs[k]; !ok || got != want {
			return false
		}
	}
	return q.Version == nil || o.Version != nil && *o.Version == *q.Version
}

// A pager returns the next records that users can see, one transaction at a time.
type pager func(*txn) (page []*record, more bool)

// allPages goes through the objects that were saved before its first page.
func allPages() pager {
	var from, end ID
	return func(t *txn) (page []*record, more bool) {
		if end == (ID{}) {
			copy(end[:], bigEndian(t.tick+1))
		}
		for r := range t.records(from) {
			if bytes.Compare(r.ID[:], end[:]) >= 0 {
				break
			}
			if len(page) == pageSize {
				from = r.ID
				return page, true
			}
			if r.status != removed {
				page = append(page, r)
			}
		}
		return page, false
	}
}

// namePages takes all of a name's IDs at once, since accesses reorder its queue.
func namePages(name string) pager {
	var ids []ID
	started := false
	return func(t *txn) (page []*record, more bool) {
		if !started {
			ids = slices.SortedFunc(t.queue(nameGroup(name)), func(a, b ID) int { return bytes.Compare(a[:], b[:]) })
			started = true
		}
		n := min(len(ids), pageSize)
		for _, id := range ids[:n] {
			if r := t.object(id); r != nil {
				page = append(page, r)
			}
		}
		ids = ids[n:]
		return page, len(ids) > 0
	}
}
