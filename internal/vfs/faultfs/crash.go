package faultfs

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"iter"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const sectorSize = 512

// Crash writes into the folder dst what a power loss might leave of the root
// now. The FS itself goes on unharmed.
//
// Each creation, rename and removal of a file since its folder's last SyncDir
// happens or not, independently. A file written since its last Sync (through a
// mapping too) has its old content, its new content, or a torn mix of sectors.
// Folders always survive, and only regular files are modelled.
func (f *FS) Crash(rng *rand.Rand, dst string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	moved := func(path string) string { return filepath.Join(dst, strings.TrimPrefix(path, f.root)) }
	err := filepath.WalkDir(f.root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			return os.MkdirAll(moved(path), 0o777)
		}
		f.disk.find(path)
		return nil
	})

	names := make(map[string]*node)
	for _, c := range f.disk.changes {
		if c.synced || rng.IntN(2) == 0 {
			if names[c.from] == c.node {
				delete(names, c.from)
			}
			if c.to != "" {
				names[c.to] = c.node
			}
		}
	}
	for _, path := range slices.Sorted(maps.Keys(names)) {
		n := names[path]
		n.capture()
		err = errors.Join(err, os.MkdirAll(filepath.Dir(moved(path)), 0o777),
			os.WriteFile(moved(path), tear(rng, n.synced, n.latest), n.perm))
	}
	return err
}

// tear returns what may be on the disk of a file that was synced as old and
// has since become latest.
func tear(rng *rand.Rand, old, latest []byte) []byte {
	if bytes.Equal(old, latest) {
		return old
	}
	size := len(latest)
	switch rng.IntN(4) {
	case 0:
		return old
	case 1:
		return latest
	case 2:
		least := min(len(old), len(latest))
		size = least + rng.IntN(size-least+1)
	}
	torn := make([]byte, size)
	copy(torn, old)
	for at := 0; at < size; at += sectorSize {
		if rng.IntN(4) != 0 {
			copy(torn[at:], latest[at:min(at+sectorSize, size)])
		}
	}
	return torn
}

// A node is a file's identity, whatever its name. A nil node is a file that
// is not modelled.
type node struct {
	path           string // "" once removed
	perm           fs.FileMode
	synced, latest []byte
}

// capture reads the content while the file still has a name, and returns its size.
func (n *node) capture() int64 {
	if n == nil {
		return 0
	}
	if info, err := os.Stat(n.path); err == nil {
		n.perm = info.Mode().Perm()
		n.latest, _ = os.ReadFile(n.path) // unreadable content counts as lost
	}
	return int64(len(n.latest))
}

func (n *node) sync() {
	if n != nil {
		n.capture()
		n.synced = n.latest
	}
}

// A change gives a node the name to and takes the name from; either may be "".
type change struct {
	from, to string
	node     *node
	synced   bool
}

// A disk models which names and bytes have reached stable storage.
type disk struct {
	root    string
	nodes   map[string]*node // by present name
	changes []change
}

func (d *disk) load(root string) {
	d.root, d.nodes = root, make(map[string]*node)
	for path := range regularFiles(root) {
		d.find(path).sync()
	}
	for i := range d.changes {
		d.changes[i].synced = true
	}
}

// find returns the node at path. A file that it has not met, whoever made it,
// is new and unsynced.
func (d *disk) find(path string) *node {
	path = filepath.Clean(path)
	if n := d.nodes[path]; n != nil || !within(d.root, path) {
		return n
	}
	if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	n := &node{path: path, perm: 0o666}
	d.nodes[path] = n
	d.changes = append(d.changes, change{to: path, node: n})
	return n
}

// unname takes path from its node, if it has one.
func (d *disk) unname(path string) *node {
	n := d.nodes[path]
	if n != nil {
		delete(d.nodes, path)
		n.path = ""
	}
	return n
}

func (d *disk) forget(path string) {
	path = filepath.Clean(path)
	if n := d.unname(path); n != nil {
		d.changes = append(d.changes, change{from: path, node: n})
	}
}

// rename records that the node n, or else a folder, has moved.
func (d *disk) rename(from, to string, n *node) {
	from, to = filepath.Clean(from), filepath.Clean(to)
	switch {
	case n == nil:
		d.forget(to)
		for _, path := range slices.Sorted(maps.Keys(d.nodes)) {
			if within(from, path) {
				d.rename(path, to+strings.TrimPrefix(path, from), d.nodes[path])
			}
		}
	case !within(d.root, to):
		d.forget(from)
	default:
		d.unname(to)
		d.unname(from)
		n.path, d.nodes[to] = to, n
		d.changes = append(d.changes, change{from: from, to: to, node: n})
	}
}

func (d *disk) syncDir(dir string) {
	dir = filepath.Clean(dir)
	for i, c := range d.changes {
		if name := cmp.Or(c.to, c.from); filepath.Dir(name) == dir {
			d.changes[i].synced = true
		}
	}
}

func within(dir, path string) bool { return strings.HasPrefix(path, dir+string(filepath.Separator)) }

func regularFiles(root string) iter.Seq[string] {
	return func(yield func(string) bool) {
		_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() && !yield(path) {
				return filepath.SkipAll
			}
			return nil
		})
	}
}
