package derived

import (
	"context"
	"io"
)

// A Remote is a store of byte streams that several machines share. Set one as
// [Options].Remote, and a cache looks there after a local miss and uploads what
// it saves, and what it uses that the store has lost. Packages httpremote,
// s3remote and fileremote, under derived/remote, provide one each.
//
// An implementation only moves bytes. The cache compresses, verifies, fetches
// ahead, times calls out and tries them again, and turns any error into a miss.
// It logs errors, so keep credentials out of them. It never deletes a stream:
// the store may drop any of them at any time.
//
// A key is 64 lower-case hexadecimal digits. Methods are called concurrently,
// over a hundred at once, and should return soon after their context ends. A
// call that hangs is made a second time, with the same key, while it still runs.
//
// An error is taken for a passing fault, and the call is tried again for a few
// seconds, unless it has one of these marks, as [errors.Is] and [errors.As] find them:
//
//   - It matches [io/fs.ErrPermission], [io/fs.ErrInvalid] or [ErrTooLarge]: the
//     store refuses this one stream, and is still sent the others.
//   - It has a method RetryAfter() [time.Duration]: the store asks for fewer
//     requests, and for none during that time, which may be zero.
//   - It has a method Unreachable() bool that reports true: no request could be
//     made. A store that has never been reached does not hold up [Cache.Close].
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
	// more than once, and in any order.
	Put(ctx context.Context, key string, body *io.SectionReader) error
}
