// Package memcache is a cache in memory whose values can be retained: while a
// value is in use, it is neither evicted nor finalized. That makes it fit for
// values that need cleaning up, such as open files, mappings, pooled buffers and
// C memory, as well as for plain data.
//
//	cache, err := memcache.New(memcache.Options[int, User]{MaxEntries: 100_000, TTL: time.Hour})
//	users, err := memcache.NewLoader(cache, memcache.LoaderOptions[int, User]{Load: queryUser})
//
//	user, err := users.Get(ctx, 42) // one query, however many callers miss at once
//	err = cache.Remove(42)          // after the user has changed
//
// # Plain data
//
// Make a [Cache] with a limit on its entries, on the sum of their costs, or on
// both, and use [Cache.Set] and [Cache.Get]. A cost is any number that suits,
// most often the value's size in bytes. There is no write buffer: when Set
// returns, its value can be found and the limits hold.
//
// [Cache.SetIfAbsent] and [Cache.Compute] change a key according to what it has.
// [Cache.Entries] and [Cache.SetEntry] carry the entries over a restart.
//
// # Loading
//
// A [Loader] loads what the cache lacks, singly or in batches. It can refresh old
// values in the background, and remember the keys that its source does not have.
//
// # Expiry
//
// An entry expires a fixed time after it was set ([Options.TTL]), at a time of its
// own ([Options.TTLFunc], [Cache.SetEntry], [Cache.SetTTL]), or when it has gone
// unused ([Options.IdleTTL]). It is never found after that. Expiry follows the clock
// of a [testing/synctest] bubble, even in a cache that was made outside it, but an
// entry that was set outside does not expire inside.
//
// # Values that need cleaning up
//
// Give [Options.Finalize] a function that frees a value, and reach values only
// through a [Ref], from [Cache.GetAndRetain], [Cache.SetAndRetain] or
// [Cache.GetOrLoad]. Release each Ref when done with it. The cache calls
// Finalize once for each value it was given, after the value has left the cache
// and its last Ref has been released.
//
// Removal, replacement, expiry and [Cache.Close] never wait for a Ref. The key
// goes at once, and only Finalize is put off.
//
// Retained entries count toward the limits, but a set never fails for lack of
// room. If all the others are retained, the cache goes over its limits by the
// new entry, and comes back under them as references are released.
//
// A value that is a non-nil pointer, or an interface that holds one, has an
// identity. It may be set any number of times, under any keys, and is finalized
// once, with the key and reason of whichever of those entries ends last. Each
// key still has its own cost, and is kept from eviction by its own references.
// Any other value, a slice or a file descriptor for instance, is finalized once
// for each time it was set.
//
// # Eviction
//
// The cache keeps what is likely to be asked for again, judging by how often and
// how recently each key was used and by the keys it has evicted lately. A scan
// does not flush it, and a loop that is too large for it still gets hits. When
// costs differ, it prefers the entries that bring the most hits for their cost.
// It also watches what LRU would have kept, and turns into LRU, partly or wholly,
// where that does better: as it does where keys are written first and read later.
// Programs should not depend on the order.
//
// # Following memory
//
// With [Options.FollowMemory], or with no limit at all, the cache evicts when
// the process is short of memory and grows again when it is not. If the Go
// runtime's memory limit (GOMEMLIMIT) is the lowest limit, short means that live
// memory takes three quarters of it. Otherwise it means that the control group or
// the machine would be about three quarters full by the next garbage collection.
// The collector does not know that limit, so the cache starts a collection after it
// has evicted, and if memory is nearly full all the same, sets wait for one. Set
// GOMEMLIMIT where you can: without it, much of the memory must be left for garbage.
//
// # Concurrency
//
// A hit takes no lock and allocates nothing, whether or not it retains. A miss
// waits for none. When writers get in each other's way, the cache divides itself
// into shards with a lock each, and its limits stay exact. Every operation on a key
// appears to happen at one instant.
//
// An idle cache has no goroutine, and one that is dropped without Close is
// garbage collected. Its values are not finalized then, so close a cache that
// has a Finalize.
package memcache
