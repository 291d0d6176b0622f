// Package metacache is a persistent key/value cache for facts that are costly to
// compute and stay true under known conditions. It is declared once and then
// only used, with nothing to initialize and nothing to clean up:
//
//	var generations = metacache.New[[20]byte, uint32]("generations", metacache.GitHistory,
//		metacache.Options{DirFunc: metacache.GitDir})
//
//	if n, ok := generations.Get(commit); ok {
//		return n
//	}
//	n := compute(commit)
//	generations.Set(commit, n)
//
// It suits programs that start cold and often, such as command-line tools and
// linters: opening costs the same at any size, because entries are searched
// where they lie in mapped files.
//
// # Validity
//
// Entries do not expire, though [Options] MaxTokenBytes can evict them. A
// [Validity] sums up the conditions under which they hold as a [Token], and each
// token has entries of its own. When the conditions change, the cache starts empty;
// when they change back, the old entries are there again, unless [Options] MaxAge
// or MaxBytes has cleared them. [Fixed], [Files], [FileContents], [Executable] and
// [GitHistory] are ready-made, and [Combine] joins them.
//
// The token is computed at first use and by [Cache.Revalidate], and at no other
// time. A long-lived program calls Revalidate when the conditions may have
// changed, and computes values inside [Cache.GetOrLoad], which will not file a
// result under a token that it did not start with. [Cache.Set] cannot know when
// its value was computed, and uses the latest token.
//
// # Processes
//
// An entry whose Set has returned is there for the next process, whether this one
// returns from main, calls [os.Exit], panics or is killed. Any number of processes
// on one machine may share a cache. None makes a reader wait, a Get sees every
// write that has returned, and of two writes to a key the later wins. A process
// that is stopped holds up the others' writes once, for under a second.
//
// # Files
//
// A cache lives at DIR/NAME/TOKEN. That file is "MTAC", the version 1 as a
// big-endian uint32, and then a serialized sortedmap, which sortedmap.Attach
// reads. Newer entries wait in the folder .TOKEN beside it, so the file alone
// is complete only after [Cache.Flush]. That folder takes the place of the flush
// at exit in git's metadata cache, the model for this package: Go runs nothing
// at exit. Delete a token's file and folder together, or the name's whole folder.
//
// # Faults
//
// The cache may forget, but it does not lie. Damaged files are repaired or give
// misses, never a wrong or an overwritten value, and a power loss costs only the
// latest writes. If the disk or the validity fails, the cache goes on in memory.
// Each kind of fault is logged once, and [Cache.Err] returns the first.
//
// A later process may find an earlier value of a key in three cases: after a
// power loss, after a write that could be kept only in memory, and when a token's
// file has been parted from its folder without a Flush. And a block is checked
// when a process first reads it, so that process does not notice if another
// program then overwrites the block in place.
//
// # Types
//
// Keys are booleans, numbers, strings, [time.Time], types with MarshalBinary and
// UnmarshalBinary, and arrays, slices and structs of these. Values are anything
// that can be read back as it was stored; a type that cannot, such as one with a
// func or with an unexported field that would be dropped, is refused by name.
// Package sortedmap has the details, and its Encoded type brings an encoding for
// any other type, such as a protobuf message.
//
// If K or V changes its structure, the old entries are misses, and the first
// write replaces them.
//
// An encoded key may have 64 KiB, a value 256 MiB, and either 10,000 levels of
// nesting.
package metacache
