// Package catalog keeps what a derived cache knows about its objects: their
// records, the queues that order them for eviction, the limits, and who holds a
// lease or a claim. It names files of content by number, and never opens one.
//
//	todo, err := cat.Update(ctx, catalog.Ordinary, func(tx *catalog.Tx) error {
//		if e = tx.Current(slot); e != nil {
//			tx.Remove(e)
//		}
//		return nil
//	})
//	// Log todo.Warnings, delete todo.Trash, and so on.
//
// A [View] reads, and waits for no other process. A [Visit] also records a hit,
// in the access log. A [Tx] writes to the index, under a lock that all processes
// share, and begins by applying the log to it.
//
// Any of them may be run again, so their functions change no file. The catalog's
// own memory changes only at the commit, and whatever else must follow comes back
// as a [Todo]. The exceptions are given to [Tx.BeforeCommit]: a new file is renamed
// to its number, the access log is replaced, and on a disk too full for the commit
// the trash goes first.
//
// To trim is to go on with an eviction that is too long for one transaction. To
// reap is to clear up after dead sessions. To audit is to compare the files on
// disk with the index, which finds orphans.
//
// docs/formats/derived.md describes the keys and values.
package catalog
