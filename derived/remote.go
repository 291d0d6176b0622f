package derived

import (
	"context"
	"io"
)

// A Remote is a store of byte streams that several machines share. Set one as
// [Options].Remote, and a cache looks there after a local miss and uploads what
// it saves. Packages httpremote and s3remote, under derived/remote, provide one
// each.
//
// An implementation only moves bytes. The cache compresses, verifies, times
// calls out and backs off, and turns any error into a miss. It logs errors, so
// keep credentials out of them. It never deletes a stream: the store may drop
// any of them at any time.
//
// A key is 64 lower-case hexadecimal digits. Methods are called concurrently,
// and should return soon after their context ends.
//
// A store that stalls is left alone for a while by every cache that opens the
// same directory. They know it by its type and, if it is a [fmt.Stringer], by
// what String returns.
//
// Whoever can write to the store decides what every cache that reads it
// returns. Verification catches damage, not forgery.
type Remote interface {
	// Get opens the stream stored under key, or returns an error matching
	// [io/fs.ErrNotExist] if there is none. The context also covers reading.
	Get(ctx context.Context, key string) (io.ReadCloser, error)

	// Has reports whether a stream is stored under key.
	Has(ctx context.Context, key string) (bool, error)

	// Put stores body under key, replacing what was there. It may read body
	// more than once, and in any order. If the store refuses the stream for its
	// size, an error matching [ErrTooLarge] tells the cache that smaller ones
	// are still worth sending.
	Put(ctx context.Context, key string, body *io.SectionReader) error
}
