// Package catalog keeps what a derived cache knows about its objects: their
// records, the queues that order them for eviction, the limits, and who holds a
// lease or a claim. It names files of content by number, and never opens one.
//
//	todo, err := cat.Update(func(tx *catalog.Tx) error {
//		if e = tx.Current(slot); e != nil {
//			tx.Access(e)
//		}
//		return nil
//	})
//	// Log todo.Warnings, delete todo.Trash, and so on.
//
// A [View] reads, and waits for no other process. A [Tx] also writes, under a
// lock that all processes share. Either may be run again after the index has
// proved damaged, so the catalog's own memory changes only at the commit, and
// whatever else must follow comes back as a [Todo].
//
// docs/formats/derived.md describes the keys and values.
package catalog
