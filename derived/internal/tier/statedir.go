package tier

import (
	"crypto/rand"
	"fmt"
	"path/filepath"
	"strconv"
	"time"

	"github.com/larder/larder/internal/vfs"
)

// A stateDir is a folder of small files that tell later processes what this one has
// learned of the remote. One that is lost or torn only has to be learned again.
type stateDir struct {
	fs  vfs.FS
	dir string
	// remoteID tells this remote from others that the directory is used with.
	remoteID string
	// A stall under one time-out says nothing of what another would meet.
	timeout time.Duration
}

func newStateDir(fsys vfs.FS, dir string, remote Remote, timeout time.Duration) stateDir {
	identity := fmt.Appendf(nil, "%T", remote)
	if named, ok := remote.(fmt.Stringer); ok {
		identity = append(identity, named.String()...)
	}
	return stateDir{fsys, dir, hashKey(identity)[:16], timeout}
}

func (d stateDir) path(name string) string { return filepath.Join(d.dir, name) }

func (d stateDir) write(name string, data []byte) {
	_ = vfs.InFolder(d.fs, d.dir, func() error { return vfs.WriteFile(d.fs, d.path(name), data, 0o666) })
}

func (d stateDir) read(name string) []byte {
	data, _ := vfs.ReadFile(d.fs, d.path(name))
	return data
}

func (d stateDir) remove(name string) { _ = d.fs.Remove(d.path(name)) }

// Content that the remote holds in a damaged state would never be replaced,
// because uploads skip what is there. So a fetch that fails on it leaves its key
// for the upload that follows the rebuild. These files are named after the
// key's first two digits, which bounds their number.
func resendFile(key string) string { return "resend-" + key[:2] }

func (d stateDir) markDamaged(key string)    { d.write(resendFile(key), []byte(key)) }
func (d stateDir) isDamaged(key string) bool { return string(d.read(resendFile(key))) == key }
func (d stateDir) clearDamaged(key string)   { d.remove(resendFile(key)) }

// A Makefile starts a process or two for each object, and each would wait for a
// silent remote anew. So a cooldown that follows a stall is saved.
func (d stateDir) cooldownFile(direction string) string {
	name := "rest-" + direction + "-" + d.remoteID
	if d.timeout != 0 {
		name += "-" + strconv.FormatInt(d.timeout.Milliseconds(), 10)
	}
	return name
}

func (d stateDir) saveCooldown(direction string, until time.Time) {
	d.write(d.cooldownFile(direction), until.UTC().AppendFormat(nil, time.RFC3339Nano))
}

func (d stateDir) clearCooldown(direction string) { d.remove(d.cooldownFile(direction)) }

// loadCooldown returns what is left of a saved cooldown, if there is one.
func (d stateDir) loadCooldown(direction string) time.Duration {
	name := d.cooldownFile(direction)
	until, err := time.Parse(time.RFC3339Nano, string(d.read(name)))
	if err != nil {
		return 0
	}
	if left := time.Until(until); left > 0 && left <= maxCooldown { // more, and the clock has been set back
		return left
	}
	d.remove(name)
	return 0
}

// spool returns an empty file in the folder, and a function that discards
// it. The file loses its name at once, so that it does not outlive the process.
func (d stateDir) spool() (f vfs.File, discard func(), err error) {
	path := d.path("spool-" + rand.Text())
	err = vfs.InFolder(d.fs, d.dir, func() (err error) {
		f, err = vfs.Create(d.fs, path)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	unlinked := d.fs.Remove(path) == nil
	return f, func() {
		_ = f.Close() // its content is not wanted
		if !unlinked {
			_ = d.fs.Remove(path)
		}
	}, nil
}
