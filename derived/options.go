package derived

import (
	"log/slog"
	"time"
)

// Options are the settings of one [Cache] value. The zero Options are good defaults.
// Limits are not among them, because they belong to the directory: see [Cache.SetLimits].
type Options struct {
	// Remote is a second tier, shared between machines. Nil means none.
	Remote Remote

	// RemoteReadOnly makes the cache fetch from Remote and never upload.
	RemoteReadOnly bool

	// RemoteTimeout is how long Remote may take to answer, or to move the next 64 KiB. An upload
	// has twice as long. Zero means 3 seconds until Remote has answered once, and then 5.
	RemoteTimeout time.Duration

	// PathGrace is for programs that pass the result of [Handle.Path] to tools that may open
	// it later. The file of a [Complete] object that is not a tree stays on disk this long
	// after a lease taken through this Cache has ended, even if any process evicts the object
	// meanwhile. Such leftovers are outside [Limits]; after their time, the next Open, save
	// or Close of any process deletes them.
	PathGrace time.Duration

	// Logger gets one warning for each kind of fault that the cache survives.
	// Nil means [slog.Default].
	Logger *slog.Logger
}

// Storage says how an object's content is kept on disk. Objects with equal content share one file,
// except that a Complete object cannot use a Compressed one's.
type Storage int

const (
	// Complete keeps the content as it is, so [Handle.Path] costs no copy.
	Complete Storage = iota
	// Compressed keeps it as a Zstandard stream.
	Compressed
)

// SaveOptions describe an object that is about to be saved.
type SaveOptions struct {
	Attrs Attrs

	// EvictBy, if set, is a key of Attrs. Objects of the same name that have the same value
	// for it are the new object's matches: [Limits.PerAttr] bounds them, and they go first.
	EvictBy string

	Storage Storage
}

// A Query selects objects for [Cache.Find]. A zero field selects everything.
type Query struct {
	Name    string
	Attrs   Attrs // an object must carry these, and may carry more
	Version *Version
}

// RestoreOptions are the settings of [Handle.Restore].
type RestoreOptions struct {
	// KeepModTime gives what is restored the time that it was saved with, and each entry of
	// a tree its own. By default all have the same present time, so that make takes them as
	// newer than their inputs, and none as older than another.
	KeepModTime bool
}
