// Package notes keeps what "larder run" knows of this machine alone: the digests
// of its files, and what each name was last run with and made.
// Losing a note costs only time.
package notes

import (
	"crypto/sha256"
	"encoding/binary"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"sync/atomic"

	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/metacache"
)

// All kinds of note share one metacache, since every run is a new process that has to open it.
const (
	kindDigest   = 'd' // a stamp mixed with the boot, in 8 little-endian bytes, then a digest
	kindResult   = 'r' // the key of the last result
	kindOutput   = 'o' // the state of a generated output
	kindMade     = 'n' // the names in a folder that a run has made
	kindMaterial = 'm' // what that key was made from
	kindPlace    = 'p' // the working directory of a name's last run
)

// A key is the start of the SHA-256 of a kind and a path or a name.
type key [16]byte

func keyOf(kind byte, parts ...string) key {
	text := append(make([]byte, 0, 256), kind)
	for _, part := range parts {
		text = append(append(text, part...), 0)
	}
	sum := sha256.Sum256(text)
	return key(sum[:])
}

const (
	// maxBytes is room for about four million digests. Beyond it all notes are dropped.
	// Options.MaxTokenBytes would keep those in use, but recording each use took a tenth of a hit.
	maxBytes = 256 << 20

	// measureEvery is how many notes are added, on average, between two looks at their size.
	measureEvery = 256

	// flushAfter is how many new digests are worth sorting now, to spare the next process that work.
	flushAfter = 256
)

// Notes are safe for concurrent use.
type Notes struct {
	dir   string
	cache *metacache.Cache[key, []byte]
	added atomic.Int64
}

// Open returns the notes in dir. If that cannot be used, they last as long as the process.
func Open(dir string, logger *slog.Logger) *Notes {
	opts := metacache.Options{Dir: dir, Logger: logger}
	return &Notes{dir: dir, cache: metacache.New[key, []byte]("notes", metacache.Fixed("1"), opts)}
}

// Digest returns the digest that a file had with this stamp. Its path is as seen from the folder dir.
func (n *Notes) Digest(dir, path string, s stamp.Stamp) (digest [sha256.Size]byte, ok bool) {
	note, _ := n.cache.Get(keyOf(kindDigest, dir, path))
	if len(note) != 8+len(digest) || binary.LittleEndian.Uint64(note) != thisBoot(s) {
		return digest, false
	}
	return [sha256.Size]byte(note[8:]), true
}

// thisBoot makes a stamp differ after a restart.
func thisBoot(s stamp.Stamp) uint64 { return uint64(s) ^ vfs.Boot() }

// SetDigest replaces what is known of a file.
func (n *Notes) SetDigest(dir, path string, s stamp.Stamp, digest [sha256.Size]byte) {
	n.cache.Set(keyOf(kindDigest, dir, path), append(binary.LittleEndian.AppendUint64(nil, thisBoot(s)), digest[:]...))
	n.added.Add(1)
}

// LastRun returns the key material that SetLastRun was last given for a name in the
// working directory dir or, if there is none, in any other. Many projects have a "main.o".
func (n *Notes) LastRun(dir, name string) (material []byte, ok bool) {
	if material, ok := n.cache.Get(keyOf(kindMaterial, dir, name)); ok {
		return material, true
	}
	elsewhere, _ := n.cache.Get(keyOf(kindPlace, name))
	return n.cache.Get(keyOf(kindMaterial, string(elsewhere), name))
}

// SetLastRun records the key material of a run, unless the key of its result is the one already recorded.
func (n *Notes) SetLastRun(dir, name, result string, material []byte) {
	if last, _ := n.cache.Get(keyOf(kindResult, dir, name)); string(last) != result {
		n.cache.Set(keyOf(kindMaterial, dir, name), material)
		n.cache.Set(keyOf(kindResult, dir, name), []byte(result))
		n.cache.Set(keyOf(kindPlace, name), []byte(dir))
		n.added.Add(1)
	}
}

// Generated returns the state in which a run of this name last left the output at an absolute path, or "".
func (n *Notes) Generated(name, path string) string {
	state, _ := n.cache.Get(keyOf(kindOutput, name, path))
	return string(state)
}

// SetGenerated replaces what Generated returns.
func (n *Notes) SetGenerated(name, path, state string) {
	if n.Generated(name, path) != state {
		n.cache.Set(keyOf(kindOutput, name, path), []byte(state))
		n.added.Add(1)
	}
}

// Made returns the sum of the names that a run last gave the folder at an absolute path, or "".
func (n *Notes) Made(path string) string {
	sum, _ := n.cache.Get(keyOf(kindMade, path))
	return string(sum)
}

// SetMade replaces what Made returns.
func (n *Notes) SetMade(path, sum string) {
	if n.Made(path) != sum {
		n.cache.Set(keyOf(kindMade, path), []byte(sum))
		n.added.Add(1)
	}
}

// Close leaves the notes ready for the next process. The metacache logs its own faults.
func (n *Notes) Close() {
	switch added := n.added.Load(); {
	case added > rand.Int64N(measureEvery) && n.size() > maxBytes:
		_ = n.cache.Clear()
	case added >= flushAfter:
		_ = n.cache.Flush()
	}
	_ = n.cache.Close()
}

// size returns the bytes of the files that can be seen.
func (n *Notes) size() (bytes int64) {
	_ = filepath.Walk(n.dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			bytes += info.Size()
		}
		return nil
	})
	return bytes
}
