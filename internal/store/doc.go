// Package store keeps sorted byte keys and values in a folder that any number
// of processes share, and that survives their being killed at any moment.
//
// It has two faces. A [Store] has transactions and reports errors. A [Cache]
// has single writes and reads that take no lock, and goes on in memory when the
// disk fails.
//
// # Layers
//
// The content is a stack of layers, and the newest layer that has a key decides
// its value:
//
//	journal         the head: mapped by all, appended to by all
//	journals        sealed, and waiting to be folded
//	runs            sorted tables with tombstones, each larger than the last
//	bottom          a sorted table without tombstones
//
// The manifest lists the layers and is replaced by renaming. Every file but the
// head is immutable, and none has its name used again, so a reader needs no
// lock: if a listed file is missing, either the manifest has changed or the
// store is damaged. Each process replays the journals into its own heap.
//
// A damaged layer may have hidden older values in the layers beneath it, so
// those go with it. A Store drops the layers above as well, because they alone
// are not the outcome of any sequence of transactions.
//
// # Locks
//
// In order of acquisition:
//
//	"fold" file     held while a run is written
//	"live" file     shared by the users of a Cache, against [Remove]
//	"lock" file     held to change the manifest or seal the head, and by Update
//	core.mu         never held while waiting for a file lock
//
// docs/formats/metacache.md describes the files byte by byte.
package store
