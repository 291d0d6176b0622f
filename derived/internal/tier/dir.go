package tier

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"runtime"
)

// spool returns an empty file that does not outlive the process, and a function
// that discards it.
func (t *Tier) spool() (f *os.File, discard func(), err error) {
	if err := os.MkdirAll(t.opts.Dir, 0o777); err != nil {
		return nil, nil, err
	}
	flag := os.O_RDWR | os.O_CREATE | os.O_EXCL
	if runtime.GOOS == "windows" {
		flag |= 0x04000000 // FILE_FLAG_DELETE_ON_CLOSE, which os.OpenFile passes on
	}
	f, err = os.OpenFile(filepath.Join(t.opts.Dir, "spool-"+rand.Text()), flag, 0o600)
	if err != nil {
		return nil, nil, err
	}
	_ = os.Remove(f.Name()) // refused on Windows, where the flag does it
	return f, func() { _ = f.Close() }, nil
}

// Content that the remote holds in a damaged state would never be replaced,
// because uploads skip what is there. So a fetch that fails on it leaves a note
// for the upload that follows the rebuild, which may run in another process.
// Notes are named after the key's first two digits, which bounds their number.
// They are hints: losing one delays a repair until the next failed fetch.

func (t *Tier) notePath(key string) string { return filepath.Join(t.opts.Dir, "resend-"+key[:2]) }

func (t *Tier) suspect(key string) {
	if !t.opts.ReadOnly && os.MkdirAll(t.opts.Dir, 0o777) == nil {
		_ = os.WriteFile(t.notePath(key), []byte(key), 0o666)
	}
}

func (t *Tier) suspected(key string) bool {
	note, err := os.ReadFile(t.notePath(key))
	return err == nil && string(note) == key
}

func (t *Tier) acquit(key string) { _ = os.Remove(t.notePath(key)) }
