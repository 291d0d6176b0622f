// Package notes keeps what "larder run" knows of this machine alone: the digests
// of its files, and what each name was last run with. Losing a note costs only time.
package notes

import (
	"crypto/sha256"
	"encoding/binary"
	"log/slog"
	"sync/atomic"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/metacache"
)

// A key is one of these letters and then a path or a name. All kinds share one
// metacache, since every run is a new process that has to open it.
const (
	kindDigest = "d" // a stamp in 8 little-endian bytes, then a digest
	kindResult = "r" // the key of the last result
	kindFacts  = "f" // what that key was made from
)

// flushAfter is how many new digests are worth sorting now, to spare the next process that work.
const flushAfter = 256

// Notes are safe for concurrent use.
type Notes struct {
	cache *metacache.Cache[string, []byte]
	added atomic.Int64
}

// Open returns the notes in dir. If that cannot be used, they last as long as the process.
func Open(dir string, logger *slog.Logger) *Notes {
	return &Notes{cache: metacache.New[string, []byte]("notes", metacache.Fixed("1"), metacache.Options{Dir: dir, Logger: logger})}
}

// Digest returns the digest that the file at an absolute path had with this stamp.
func (n *Notes) Digest(path string, stamp platform.Stamp) (digest [sha256.Size]byte, ok bool) {
	note, _ := n.cache.Get(kindDigest + path)
	if len(note) != 8+len(digest) || binary.LittleEndian.Uint64(note) != uint64(stamp) {
		return digest, false
	}
	return [sha256.Size]byte(note[8:]), true
}

// SetDigest replaces what is known of the file at path.
func (n *Notes) SetDigest(path string, stamp platform.Stamp, digest [sha256.Size]byte) {
	n.cache.Set(kindDigest+path, append(binary.LittleEndian.AppendUint64(nil, uint64(stamp)), digest[:]...))
	n.added.Add(1)
}

// LastRun returns the facts that SetLastRun was last given for name.
func (n *Notes) LastRun(name string) (facts []byte, ok bool) { return n.cache.Get(kindFacts + name) }

// SetLastRun records the facts of a run, unless their key is the one already recorded.
func (n *Notes) SetLastRun(name, key string, facts []byte) {
	if last, _ := n.cache.Get(kindResult + name); string(last) != key {
		n.cache.Set(kindFacts+name, facts)
		n.cache.Set(kindResult+name, []byte(key))
	}
}

// Close leaves the notes ready for the next process.
func (n *Notes) Close() {
	defer func() { _ = n.cache.Close() }() // faults have been logged
	if n.added.Load() >= flushAfter {
		_ = n.cache.Flush() // the entries are safe without it
	}
}
