package tier

import (
	"crypto/rand"
	"fmt"
	"path/filepath"
	"time"

	"github.com/larder/larder/internal/vfs"
)

// notes are the small files that tell later processes what this one has learned
// of the remote. They are hints: one that is lost or torn has to be learned again.
type notes struct {
	fs  vfs.FS
	dir string
	// remoteID tells this remote from others that the directory is used with.
	remoteID string
}

func newNotes(fsys vfs.FS, dir string, remote Remote) notes {
	identity := fmt.Appendf(nil, "%T", remote)
	if named, ok := remote.(fmt.Stringer); ok {
		identity = append(identity, named.String()...)
	}
	return notes{fsys, dir, hashKey(identity)[:16]}
}

func (n notes) path(name string) string { return filepath.Join(n.dir, name) }

func (n notes) write(name string, data []byte) {
	_ = vfs.InFolder(n.fs, n.dir, func() error { return vfs.WriteFile(n.fs, n.path(name), data, 0o666) })
}

func (n notes) read(name string) []byte {
	data, _ := vfs.ReadFile(n.fs, n.path(name))
	return data
}

func (n notes) remove(name string) { _ = n.fs.Remove(n.path(name)) }

// Content that the remote holds in a damaged state would never be replaced,
// because uploads skip what is there. So a fetch that fails on it leaves a note
// for the upload that follows the rebuild. These notes are named after the
// key's first two digits, which bounds their number.
func resendNote(key string) string { return "resend-" + key[:2] }

func (n notes) markDamaged(key string)    { n.write(resendNote(key), []byte(key)) }
func (n notes) isDamaged(key string) bool { return string(n.read(resendNote(key))) == key }
func (n notes) clearDamaged(key string)   { n.remove(resendNote(key)) }

// A Makefile starts a process or two for each object, and each would wait for a
// silent remote anew. So a rest that follows a stall is noted.
func (n notes) restNote(direction string) string { return "rest-" + direction + "-" + n.remoteID }

func (n notes) saveRest(direction string, until time.Time) {
	n.write(n.restNote(direction), until.UTC().AppendFormat(nil, time.RFC3339Nano))
}

func (n notes) clearRest(direction string) { n.remove(n.restNote(direction)) }

// loadRest returns what is left of a noted rest, if there is one.
func (n notes) loadRest(direction string) time.Duration {
	name := n.restNote(direction)
	until, err := time.Parse(time.RFC3339Nano, string(n.read(name)))
	if err != nil {
		return 0
	}
	if left := time.Until(until); left > 0 && left <= maxRest { // more, and the clock has been set back
		return left
	}
	n.remove(name)
	return 0
}

// spool returns an empty file beside the notes, and a function that discards
// it. The file loses its name at once, so that it does not outlive the process.
func (n notes) spool() (f vfs.File, discard func(), err error) {
	path := n.path("spool-" + rand.Text())
	err = vfs.InFolder(n.fs, n.dir, func() (err error) {
		f, err = vfs.Create(n.fs, path)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	unlinked := n.fs.Remove(path) == nil
	return f, func() {
		_ = f.Close() // its content is not wanted
		if !unlinked {
			_ = n.fs.Remove(path)
		}
	}, nil
}
