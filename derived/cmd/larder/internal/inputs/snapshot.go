package inputs

import (
	"crypto/sha256"
	"slices"
	"strings"

	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
)

// A File is one input.
type File struct {
	Path   string            // with slashes
	Link   string            // the text of the symbolic link, if a folder or pattern led to one
	Digest [sha256.Size]byte // of a regular file's content
	Kind   Kind

	named   bool       // it was given by its own name, so it must have content
	settled bool       // its stamp vouches for its digest
	info    stamp.Info // of what Path leads to; zero until that is known
}

// A Kind is the sort of thing that a path leads to.
type Kind byte

// Of a file's permissions only the execute bit counts, since only that survives a checkout.
const (
	Regular    Kind = 'f'
	Executable Kind = 'x'
	Folder     Kind = 'd' // empty, or behind a link; any other shows in the paths of its files
	Special    Kind = 's' // a socket, pipe or device, which is never opened
	Dangling   Kind = 'l'
)

func (f File) hasContent() bool { return f.Kind == Regular || f.Kind == Executable }

// A Snapshot is some inputs at one moment.
type Snapshot struct {
	Files []File // sorted by their paths

	consulted []stamp.Check // the folders that were listed, and the names that a pattern tried
	unsure    bool          // those stamps do not vouch for the list of files
}

// Has reports whether one of the files has this path.
func (s Snapshot) Has(path string) bool {
	_, found := slices.BinarySearchFunc(s.Files, path, func(f File, path string) int { return strings.Compare(f.Path, path) })
	return found
}

// Checks returns stamps that hold only while a new snapshot would be the same as s.
// It reports false if there are no such stamps, as when a file has only just changed.
func (s Snapshot) Checks() (checks []stamp.Check, ok bool) {
	if s.unsure || slices.ContainsFunc(s.consulted, func(c stamp.Check) bool { return c.Stamp != 0 && !stamp.CoversNames(c.Path) }) {
		return nil, false
	}
	checks = slices.Grow(slices.Clone(s.consulted), len(s.Files))
	for _, f := range s.Files {
		switch {
		case f.Link != "" || f.Kind != Folder && !f.settled:
			return nil, false
		case f.Kind != Folder: // which has been listed
			checks = append(checks, stamp.Check{Path: f.Path, Stamp: f.info.Stamp})
		}
	}
	return checks, true
}

// FirstChange returns the path of a file that is not the same in two snapshots, or "".
func FirstChange(before, after []File) string {
	for i := range min(len(before), len(after)) {
		if !before[i].stayed(after[i]) {
			return min(before[i].Path, after[i].Path)
		}
	}
	switch {
	case len(before) > len(after):
		return before[len(after)].Path
	case len(after) > len(before):
		return after[len(before)].Path
	}
	return ""
}

// stayed reports whether f was the same all the time until it was seen as later. Its stamp
// counts too: a file that was changed and changed back may have been read in between.
func (f File) stayed(later File) bool {
	if f.Path != later.Path || f.Kind != later.Kind || f.Link != later.Link || f.Digest != later.Digest {
		return false
	}
	// A hard link that is made or removed changes the stamp, but not the modification time.
	relinked := f.info.Links != later.info.Links && f.info.Modified == later.info.Modified
	return !f.hasContent() || f.info.Stamp == later.info.Stamp || relinked
}
