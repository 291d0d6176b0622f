// Package lookup lets the larder command qualify a call of Cache.Get in ways
// that the public API does not offer.
//
//	h, err := cache.Get(lookup.With(ctx, lookup.Local|lookup.Uncounted), name, nil)
//
// One "larder run" looks for several objects, and must count as one hit or miss.
package lookup

import "context"

// A Mode is a set of flags. Zero is an ordinary Get.
type Mode uint8

const (
	// Local keeps a miss from asking the remote.
	Local Mode = 1 << iota
	// Uncounted leaves the counters of hits and misses alone, here and for the remote.
	// A hit is still an access.
	Uncounted
	// RemoteCounted has the remote's hit or miss counted in spite of Uncounted.
	RemoteCounted
	// PathOnly says that the caller goes straight on to Handle.Path, and does not read
	// Handle.Attrs. That spares a hit a second look at the file, and a map.
	PathOnly
)

type key struct{}

// With returns a context that asks for mode.
func With(ctx context.Context, mode Mode) context.Context { return context.WithValue(ctx, key{}, mode) }

// Asks reports whether ctx asks for a flag.
func Asks(ctx context.Context, flag Mode) bool {
	mode, _ := ctx.Value(key{}).(Mode)
	return mode&flag != 0
}
