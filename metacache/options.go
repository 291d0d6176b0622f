package metacache

import (
	"log/slog"
	"strings"
	"time"

	"github.com/larder/larder/internal/errs"
)

// Options configures a [Cache]. The zero value is ready to use.
type Options struct {
	// Dir is the folder that holds a folder for each cache's name. It is created
	// when needed, and all processes must reach it in the same way: one that has just
	// been written directly is only read through FUSE or a network. The default is inside
	// [os.UserCacheDir] and belongs to this program alone: it is named after the
	// program's import path or, under "go run main.go", after the source file
	// that declares the cache.
	Dir string
	// DirFunc, such as [GitDir], finds Dir at first use. Set at most one of the two.
	DirFunc func() (string, error)
	// ReadOnly leaves the disk untouched. Set and Delete then last only as long
	// as the token does, and no longer than the process or until Close. They hide
	// what other processes later write to those keys.
	ReadOnly bool
	// MaxAge is how long the files of another token may go unused before they are
	// removed. The default is 30 days.
	MaxAge time.Duration
	// MaxBytes is the size of the name's folder beyond which other tokens' files
	// are removed, least recently used first. The default is 1 GiB. It does not
	// limit the current token (see MaxTokenBytes), nor any that a process has open.
	MaxBytes int64
	// MaxTokenBytes bounds the current token's files, which matters when keys are
	// hashes of content and are never overwritten. Once the entries outgrow it,
	// those that have gone unread and unwritten longest are evicted, down to three
	// quarters of it. What each run of a program reads is kept, if that takes up to
	// 60% of the limit. A limit below 32 KiB counts as 32 KiB, and the files stay
	// under twice the limit. An entry of more than half the limit is not kept.
	// Give all processes the same limit. Zero means none.
	MaxTokenBytes int64
	// Logger gets one warning for each kind of fault that the cache survives.
	// Nil means [slog.Default].
	Logger *slog.Logger
}

const (
	defaultMaxAge   = 30 * 24 * time.Hour
	defaultMaxBytes = 1 << 30
	maxNameLen      = 255 // what file systems allow
)

func validate(name string, validity Validity, opts Options) error {
	illegal := func(r rune) bool {
		return r != '_' && r != '-' && (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z')
	}
	var problem string
	switch {
	case name == "" || strings.ContainsFunc(name, illegal):
		problem = "the name must match [A-Za-z0-9_-]+"
	case len(name) > maxNameLen:
		return errs.Because(ErrInvalid, "the name is longer than %d bytes", maxNameLen)
	case validity == nil:
		problem = "the validity is nil"
	case opts.Dir != "" && opts.DirFunc != nil:
		problem = "Options.Dir and Options.DirFunc are both set"
	case opts.MaxAge < 0:
		problem = "Options.MaxAge is negative"
	case opts.MaxBytes < 0:
		problem = "Options.MaxBytes is negative"
	case opts.MaxTokenBytes < 0:
		problem = "Options.MaxTokenBytes is negative"
	default:
		return nil
	}
	return errs.Because(ErrInvalid, "%s", problem)
}
