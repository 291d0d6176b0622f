// Package catalog keeps what a derived cache knows about its objects: their
// records, the queues that order them for eviction, the limits, and who holds a
// lease or a claim. It names files of content by number, and never opens one.
//
//	todo, err := cat.Update(ctx, func(tx *catalog.Tx) error {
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
// A transaction's function does touch files where that needs the lock: it
// renames a new file to its number, deletes orphans and trash, and replaces the
// spare copy of the limits. Each of these does no harm if it is repeated.
//
// To trim is to go on with an eviction that is too long for one transaction. To
// reap is to clear up after dead sessions. To audit is to compare the files on
// disk with the index, which finds orphans.
//
// docs/formats/derived.md describes the keys and values.
package catalog
