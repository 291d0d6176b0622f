package derived

import (
	"iter"

	"github.com/larder/larder/derived/internal/catalog"
)

// Find yields the objects that q selects, superseded ones included, in the order they were saved.
// It is not an access, and takes no lease. An error is the last thing that it yields.
//
// The loop may use the cache, to remove objects for instance. Find yields each object that is
// there throughout exactly once; one that comes or goes meanwhile may be yielded or not. A query
// with a Name costs time only for the objects of that name.
func (c *Cache) Find(q Query) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		for at := (catalog.Cursor{Name: q.Name}); !at.Done; {
			var page []*catalog.Record
			var next catalog.Cursor
			err := c.local.view(func(v *catalog.View) error {
				page, next = v.Page(at)
				return nil
			})
			if err != nil {
				yield(Object{}, wrap("find", q.Name, err))
				return
			}
			for _, r := range page {
				if o := objectOf(r); q.selects(o) && !yield(o, nil) {
					return
				}
			}
			at = next
		}
	}
}

func (q Query) selects(o Object) bool {
	return catalog.HasAttrs(o.Attrs, q.Attrs) && (q.Version == nil || o.Version != nil && *o.Version == *q.Version)
}
