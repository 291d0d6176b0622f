// Package derived caches things that can be rebuilt: object files, archives, generated trees.
//
//	cache, err := derived.Open(dir, derived.Options{})
//	...
//	opts := derived.SaveOptions{Attrs: derived.Attrs{"source": sourceHash, "flags": "-O2"}}
//	h, err := cache.GetOrBuild(ctx, "main.o", opts, func(ctx context.Context, path string) error {
//		return exec.CommandContext(ctx, "cc", "-O2", "-c", "main.c", "-o", path).Run()
//	})
//	...
//	defer h.Close()
//	err = h.Restore(ctx, "build/main.o", derived.RestoreOptions{})
//
// An object has a name, which says what it is, and attributes, which say how it was made. Both are
// arbitrary strings. Most programs need only [Cache.GetOrBuild], which finds an object or else has
// exactly one process build it. Any number of processes can share one directory, and any of them can
// be killed at any moment.
//
// [Cache.Save], [Cache.SaveFile] and [Cache.Get] do the same in separate steps, [Cache.Find] lists
// objects, and [Typed] stores Go values. Equal content is stored once, and can be [Compressed].
// With [Options.Remote], machines share what they build.
//
// # Handles
//
// A [Handle] gives the content in three ways: as a stream ([Handle.Read]), as a read-only path for
// another program ([Handle.Path]), and as a copy that is the caller's own ([Handle.Restore]).
// It is also a lease. No process evicts the object until the handle is closed or its process ends.
//
// # Eviction
//
// [Limits] belong to the directory. They bound the number of objects, the number of each name,
// the bytes, and the number of matches: objects of one name that agree on the attribute which a
// save names in [SaveOptions.EvictBy]. With EvictBy set to the target platform, say, the default
// limits keep the latest build for each of three platforms.
//
// A save that would exceed one of the three counts evicts one object, the least recently accessed
// of its matches. If there is no match, it takes that of its name, and failing those, of the whole
// cache. Then, while the bytes exceed their limit, it evicts the least recently accessed of the
// whole cache: a full disk is no reason for a name's variants to displace each other.
//
// For example, with PerName 3 and PerAttr 1, and with EvictBy set to "os":
//
//	save main.o for  the cache then has  because
//	linux            linux
//	mac              linux mac
//	windows          linux mac windows
//	mac              linux windows mac   its match goes, though linux is older
//	plan9            windows mac plan9   it has no match, so the oldest of its name goes
//
// Had a Get of the linux build come before the last save, that save would have evicted windows.
//
// With [Limits.MaxAge], objects that have gone unused for that long are evicted too. A save that finds
// the disk full evicts the least recently accessed until it fits.
//
// Saves, Get, GetOrBuild and [Cache.Open] are accesses, and their order is exact across processes.
// A leased object is passed over for the next whose eviction helps the same limit. If there is none,
// the save succeeds anyway, and later saves or [Cache.SetLimits] bring the cache back within
// PerName, Total and Bytes.
//
// # Damage
//
// The cache may forget an object, but does not return wrong content. Reads check a 64-bit checksum;
// [Cache.Verify] and fetches from a remote check the SHA-256 digest. If content is altered or
// missing, the result is a miss or [ErrCorrupt], the object is dropped, and saving it again repairs
// it. GetOrBuild does so by itself for a file that has changed on disk. Damage to the index costs
// the objects that it hits, and keeps the limits. Hits go on when the disk is full or read-only, or
// another process is stopped. [Options.Logger] hears of each kind of fault once.
//
// There are three exceptions. A reader that stops before the end has read unverified bytes.
// Path trusts a file that looks unchanged since it was last verified, so it misses decay in
// the disk itself, which [Cache.Verify] finds. And saves do not wait for the disk, so a power loss
// can undo the latest ones and bring back the objects that they superseded.
package derived
