package tier

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"time"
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

// Notes are small files that tell later processes what this one has learned of
// the remote. They are hints: one that is lost or torn has to be learned again.

func (t *Tier) writeNote(name, text string) {
	if os.MkdirAll(t.opts.Dir, 0o777) == nil {
		_ = os.WriteFile(filepath.Join(t.opts.Dir, name), []byte(text), 0o666)
	}
}

func (t *Tier) readNote(name string) string {
	text, _ := os.ReadFile(filepath.Join(t.opts.Dir, name))
	return string(text)
}

func (t *Tier) removeNote(name string) { _ = os.Remove(filepath.Join(t.opts.Dir, name)) }

// Content that the remote holds in a damaged state would never be replaced,
// because uploads skip what is there. So a fetch that fails on it leaves a note
// for the upload that follows the rebuild. These notes are named after the
// key's first two digits, which bounds their number.
func resendNote(key string) string { return "resend-" + key[:2] }

func (t *Tier) suspect(key string) {
	if !t.opts.ReadOnly {
		t.writeNote(resendNote(key), key)
	}
}

func (t *Tier) suspected(key string) bool { return t.readNote(resendNote(key)) == key }

func (t *Tier) acquit(key string) { t.removeNote(resendNote(key)) }

// A Makefile starts a process or two for each object, and each would wait for a
// silent remote anew. So a rest that follows a stall is noted, under a name that
// tells this remote from others that the directory is used with.
func (t *Tier) restNote(b *breaker) string {
	identity := fmt.Appendf(nil, "%T", t.opts.Remote)
	if named, ok := t.opts.Remote.(fmt.Stringer); ok {
		identity = append(identity, named.String()...)
	}
	return "rest-" + b.direction + "-" + hashKey(identity)[:16]
}

func (t *Tier) noteRest(b *breaker, until time.Time) {
	t.writeNote(t.restNote(b), until.UTC().Format(time.RFC3339Nano))
}

// recallRest returns what is left of a noted rest, if there is one.
func (t *Tier) recallRest(b *breaker) time.Duration {
	name := t.restNote(b)
	until, err := time.Parse(time.RFC3339Nano, t.readNote(name))
	if err != nil {
		return 0
	}
	if left := time.Until(until); left > 0 && left <= maxRest { // more, and the clock has been set back
		return left
	}
	t.removeNote(name)
	return 0
}
