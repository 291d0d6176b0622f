package metacache

import (
	"bytes"
	"io"
	"io/fs"
	"os"
	"sync"

	"github.com/larder/larder/internal/errs"
)

// Executable is a [Validity] whose token changes when the program is rebuilt
// from other source or with other settings. It reads the Go build ID, and
// hashes the whole executable only if that has none.
//
// Outside Linux the executable is found by its path, so a program that may be
// replaced while it runs should call Executable early; the result is kept.
func Executable() (Token, error) { return executableToken() }

var executableToken = sync.OnceValues(func() (Token, error) {
	path := "/proc/self/exe" // the running program, even if its path now names another
	_, err := os.Stat(path)
	if err != nil {
		path, err = os.Executable()
	}
	var id string
	if err == nil {
		id, err = programID(path)
	}
	if err != nil {
		return Token{}, errs.Wrap("metacache", "Executable", path, err)
	}
	return TokenOf("executable", id), nil
})

// programID returns what tells the executable at path from every other build.
func programID(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	head, err := io.ReadAll(io.LimitReader(f, 32<<10)) // as far as the go command looks
	if err != nil {
		return "", err
	}
	if id, ok := buildID(head); ok {
		return id, nil
	}
	digest, err := fileDigest(path)
	if err == nil && digest == "" {
		err = fs.ErrNotExist
	}
	return digest, err
}

// buildID finds a build ID that the go command made: four hashes of 20
// characters, the last of the content. One given with -buildid proves nothing.
func buildID(head []byte) (string, bool) {
	const hashes, hashLen = 4, 20
	const idLen = hashes*(hashLen+1) - 1
	for _, before := range []string{"Go\x00\x00", "\xff Go build ID: \""} { // an ELF note; other formats
		_, id, _ := bytes.Cut(head, []byte(before))
		id = id[:min(len(id), idLen)]
		shaped := len(id) == idLen
		for i, c := range id {
			shaped = shaped && c > ' ' && (c == '/') == (i%(hashLen+1) == hashLen)
		}
		if shaped {
			return string(id), true
		}
	}
	return "", false
}
