// Package lrudisk is a bounded cache of files that outlasts the program: the
// place for HTTP responses, thumbnails and other downloads. When it is full,
// the least recently used entries go. Its directory is that of Java's
// DiskLruCache, as used by OkHttp, Glide and Coil, and either side opens what
// the other wrote.
//
//	cache, err := lrudisk.Open(dir, lrudisk.Options{MaxBytes: 50 << 20})
//	...
//	defer cache.Close()
//	err = cache.Set(lrudisk.Key(url), body)
//	...
//	snapshot, err := cache.Get(lrudisk.Key(url)) // ErrNotFound on a miss
//	...
//	defer snapshot.Close()
//	_, err = io.Copy(w, snapshot.Reader(0))
//
// # Entries
//
// An entry has a key and a fixed number of values, [Options.ValueCount], each
// of up to 2^31-1 bytes. Keys match [a-z0-9_-]{1,64}, and [Key] makes one
// of any string. To store Go values under Go keys, see [Typed].
//
// [Cache.Set] writes an entry from memory. [Cache.Edit] returns an [Editor],
// which streams values, or lets another program write them, and then commits
// them all at once. A new entry needs every value. An update keeps those that
// it does not write.
//
// [Cache.Get] returns a [Snapshot], which holds the entry's files open and so
// shows one commit whatever happens later. [Snapshot.Edit] updates an entry
// only if it has not changed since. [Snapshot.ReadSeeker] suits
// [net/http.ServeContent]. [Cache.GetOrFill] makes one download for all who ask
// for a key at once.
//
// # Small values
//
// Each value is a file, unless [Options.Pack] is set. That keeps values of up to
// 32 KiB together in shared files, at the speed of a key/value store. Everything
// else stays the same, but Java can no longer read the directory.
//
// # Limits
//
// A hit or an edit makes an entry the most recently used, and that order
// outlasts the process. Eviction follows it exactly, but passes over entries
// that are being edited. It runs in the background, so the cache may be over
// its limits for a moment; writers that get more than a sixteenth ahead do
// their share of it. [Cache.Flush] waits for it.
//
// Entries can also expire: see [Options.TTL] and [Editor.SetExpires].
//
// # Faults
//
// However the process ends, each entry has all of its old values or all of its
// new ones, and a commit that has returned is there. After a power loss that
// last part holds only with [Options.Sync]; without it a key may miss or go
// back to an earlier commit. The same goes for a disk that refuses all writes.
//
// Values have checksums, so damage shows as a miss or [ErrCorrupt], and drops
// the entry. Only the length is checked when you stop reading a
// [Snapshot.Reader] before the end, when you read from [Snapshot.File], and for
// entries that Java wrote or whose journal it has rebuilt.
//
// A damaged line of the journal, or record of a segment, costs at most one entry. If the directory is
// deleted while the cache is open, its entries are lost and the next write
// makes it again.
//
// # Sharing
//
// Any number of goroutines may use a Cache, but only one Cache may use a
// directory: [Open] locks it, and fails with [ErrLocked] in a second process.
// [OpenContext] waits instead, and caches with [Options.ReadOnly] share the lock.
// On a network file system the lock may not reach other machines.
package lrudisk
