package metacache

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/larder/larder/internal/errs"
)

// A Validity computes the current [Token]. A cache calls it at first use and
// in [Cache.Revalidate], and it must not call that cache. [Executable] and
// [GitHistory] are validities as they stand; [Fixed], [Files], [FileContents]
// and [Combine] make them.
type Validity func() (Token, error)

// Fixed returns a validity that holds until the programmer changes version.
func Fixed(version string) Validity {
	token := TokenOf("fixed", version)
	return func() (Token, error) { return token, nil }
}

// Files returns a validity that holds while the files keep their absolute paths
// and contents; their times do not matter. A missing file is a state like any
// other, and differs from an empty one. A folder or an unreadable file is an
// error. Relative paths are resolved each time the token is computed.
func Files(paths ...string) Validity { return filesValidity("Files", paths, filepath.Abs) }

// FileContents is like [Files], but the folders that the files are in do not
// matter, so it holds when the project is moved or checked out elsewhere. The
// files' base names, their order and their contents do matter.
func FileContents(paths ...string) Validity {
	return filesValidity("FileContents", paths, func(path string) (string, error) { return filepath.Base(path), nil })
}

// filesValidity follows each file's content, and what identify makes of its path.
// The name of the function that calls it keeps the two kinds of token apart.
func filesValidity(function string, paths []string, identify func(path string) (string, error)) Validity {
	paths = slices.Clone(paths)
	return func() (Token, error) {
		parts := []string{strings.ToLower(function)}
		for _, path := range paths {
			if path == "" {
				return Token{}, errs.Wrap("metacache", function, "", errs.Because(ErrInvalid, "empty path"))
			}
			identity, err := identify(path)
			var digest string
			if err == nil {
				digest, err = fileDigest(path) // as given: cleaning changes a path in which ".." follows a link
			}
			if err != nil {
				return Token{}, errs.Wrap("metacache", function, path, err)
			}
			parts = append(parts, identity, digest)
		}
		return TokenOf(parts...), nil
	}
}

// Combine returns a validity that holds while each of all does. It panics if
// one is nil.
func Combine(all ...Validity) Validity {
	all = slices.Clone(all)
	if i := slices.IndexFunc(all, func(v Validity) bool { return v == nil }); i >= 0 {
		panic(fmt.Sprintf("metacache: Combine: validity %d is nil", i))
	}
	return func() (Token, error) {
		parts := []string{"combine"}
		for _, validity := range all {
			token, err := validity()
			if err != nil {
				return Token{}, err
			}
			parts = append(parts, string(token[:]))
		}
		return TokenOf(parts...), nil
	}
}

// fileDigest returns the SHA-256 of a file's content, or "" if it is missing.
func fileDigest(path string) (string, error) {
	info, err := os.Stat(path)
	switch {
	case isMissing(err):
		return "", nil
	case err != nil:
		return "", err
	case !info.Mode().IsRegular() && path != os.DevNull: // a pipe or a device might never end
		return "", errs.Because(errs.Invalid, "not a regular file")
	}
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	h := sha256.New()
	if _, err := io.Copy(h, f); err != nil {
		return "", err
	}
	return string(h.Sum(nil)), nil
}

func isMissing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}
