// Package store keeps sorted byte keys and values in a folder that any number
// of processes share, and that survives their being killed at any moment.
//
//	s, err := store.Open(dir, store.Options{})
//	err = s.Update(func(tx *store.Tx) error {
//		tx.Set(key, value)
//		return nil
//	})
//
// A [Store] has transactions and reports errors. A [Cache] has single writes and
// reads that take no lock, and goes on in memory when the disk fails.
//
// # Layers
//
// Both are log-structured merge trees. The content is a stack of layers, and the
// newest layer that has a key decides its value:
//
//	journal         the head: mapped by all, appended to by all
//	journals        sealed, and waiting to be compacted
//	runs            sorted tables with tombstones, each larger than the last
//	bottom          a sorted table without tombstones
//
// The manifest lists the layers and is replaced by renaming. Every file but the
// head is immutable, and no ID is used again, so a reader needs no lock: if a
// listed file is missing, either the manifest has changed or the store is
// damaged. Each process replays the journals into its own heap.
//
// # Faults
//
// Every file is synced before the manifest lists it, and none is removed until the
// manifest that drops it is durable. A power loss can therefore cost only the
// journals' latest records.
//
// A damaged layer is salvaged onto the heap, and written anew by the next process
// that edits the manifest. Any key that the layer may have had counts as deleted,
// so that no older value shows from beneath:
//
//	the manifest             costs nothing: the spare has a copy
//	one page of a run        costs nothing: the spare has the run's parity
//	more of a run            costs the key ranges of its bad blocks
//	a journal's values       cost the keys of those records, as does any one byte
//	anything worse           costs the layer and all beneath it
//
// # Parts
//
// Store and Cache are built from the same parts. Each uses only those listed before
// it, except that the observer interface lets them tell the Cache of changes:
//
//	folder      reads and writes the files; it has no state
//	stack       the layers as this process knows them
//	editor      changes the manifest, under the "lock" file
//	compactor   merges layers into runs, under the "fold" file
//	appender    appends to the head, and starts a new one when that is full
//
// A Cache adds these:
//
//	follower     notices other processes' writes
//	budget       decides what to evict, if the size is limited
//	overlay      holds the writes that are only in memory
//	reader       publishes views for lookups that take no lock; its tuner speeds them up
//	diskWriter   appends one write, and makes room for it
//	writer       chooses between the disk and the overlay, and tries a failed disk again
//
// The bottom of a Cache is published by moving it out of the folder, to the base
// file. A base file that is found alone is adopted as a whole store.
//
// # Locks
//
// In order of acquisition:
//
//	"live" file         shared by the users of a Cache, against [Remove]
//	"fold" file         the turn to compact, which goroutines share
//	compactor.runs      held by a compaction of everything
//	compactor.journals  held while journals are merged
//	"lock" file         held to change the manifest or seal the head, and by Update
//	stack.mu            never held while waiting for a file lock
//
// If "live" has been deleted, a compaction takes it again out of order. That is
// safe because Remove takes no other lock.
//
// The holder of "fold", and in a Cache that of "lock", loses its lock if it seems to be
// stopped; see editor.
//
// A method whose name ends in Locked needs stack.mu held.
//
// docs/formats/metacache.md describes the files byte by byte.
package store
