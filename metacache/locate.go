package metacache

import (
	"path/filepath"

	"github.com/larder/larder/internal/errs"
)

// A location is where the entries of one token are.
type location struct {
	file string // DIR/NAME/TOKEN, or "" for memory
	// token is meaningful if known is set, even when there is no file.
	token Token
	known bool
	err   error // why there is no file
}

// sameEntries reports whether what is stored at l is valid at other too. With no
// token, nothing says so.
func (l location) sameEntries(other location) bool {
	return l.known && other.known && l.token == other.token && l.file == other.file
}

// A locator computes the token and finds its files. It is for one goroutine at
// a time.
type locator struct {
	name     string
	validity Validity
	dir      func() (string, error)

	folder string    // DIR/NAME, once found
	last   *location // which Close does not forget
}

// locate returns the location of the last token, or of a new one if asked.
func (l *locator) locate(recompute bool) location {
	if recompute || l.last == nil {
		l.last = l.compute()
	}
	return *l.last
}

func (l *locator) compute() *location {
	token, err := l.validity()
	if err != nil {
		return &location{err: err}
	}
	if l.folder == "" {
		l.folder, err = l.findFolder()
	}
	if err != nil {
		return &location{token: token, known: true, err: err}
	}
	return &location{file: filepath.Join(l.folder, token.String()), token: token, known: true}
}

func (l *locator) findFolder() (string, error) {
	dir, err := l.dir()
	if err != nil {
		return "", err
	}
	if dir == "" {
		return "", errs.Because(ErrInvalid, "Options.DirFunc returned no folder")
	}
	return filepath.Abs(filepath.Join(dir, l.name)) // the program may change its folder later
}
