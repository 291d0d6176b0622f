// Package journal reads and writes the log of an lrudisk cache: which entries
// it has, with which values, in which order of use.
//
//	state, err := journal.Load(dir, config) // an index, and the edits left open
//	w := journal.NewWriter(dir, config, state, &indexLock)
//	err = w.Open()
//	w.Read(key, version, false) // queues a record; call it under the lock on the index
//	err = w.Flush()             // writes the queue; call it outside that lock
//
// The journal is Java's text or, for a packed cache, binary. The package opens
// no other file. docs/formats/lrudisk.md and lrudisk-pack.md describe the formats.
package journal

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
)

const (
	fileName    = "journal"
	rebuildName = "journal.tmp"
	backupName  = "journal.bkp" // only Java makes it
)

// A Config has the options of the cache that matter to its journal.
type Config struct {
	AppVersion int
	ValueCount int
	BlockSize  int64
	MaxBytes   int64
	Sync       bool
	Pack       bool // the format to write; either is read
	ReadOnly   bool // nothing is written
}

// A Header says whose journal was found.
type Header uint8

// The kinds of header. The index is empty unless the header is ours.
const (
	HeaderMissing Header = iota // no journal, or not the text of one
	HeaderOther                 // of another version or value count
	HeaderOurs
)

// A State is what a journal says.
type State struct {
	Header     Header
	AppVersion int // as another header has it
	ValueCount int // likewise, if that is plausible
	// Packed is set if the journal is in the packed format. It then gives only Ranks, and
	// the caller fills in Index and Unfinished from the segments.
	Packed bool
	Ranks  Ranks
	Index  *index.Index
	// Unfinished lists the entries of Index that the journal leaves in an edit.
	// Only their files can tell which values they have.
	Unfinished []Unfinished
	// Irregular is set if the journal must be rebuilt before it is appended to.
	Irregular bool
	Damaged   int // the places that were skipped or repaired

	records  int
	cursor   cursor
	unsummed bool // some value has had no checksum
}

// An Unfinished is an edit that has no end in the journal.
type Unfinished struct {
	ID  index.ID
	Old *index.Contents // what the entry had; nil if nothing, or if that is in doubt
	New *index.Contents // what the edit was committing; nil if it did not get that far
	// The rest is for a last line that names the entry, and lacks its newline.
	Settled  bool // there was no edit
	Expected bool // the line says that the entry is there
}

func emptyState(c Config) State { return State{Index: index.New(c.ValueCount, c.BlockSize)} }

// Load replays the directory's journal or, failing that, the backup that Java's
// rebuild leaves. It deletes the leftovers of a rebuild.
func Load(dir *cachedir.Dir, c Config) (*State, error) {
	state, err := loadFile(dir, fileName, c)
	if err == nil && state.Header == HeaderMissing {
		state, err = loadFile(dir, backupName, c)
		if err == nil && state.Header != HeaderMissing && !c.ReadOnly {
			err = dir.FS.Rename(dir.File(backupName), dir.File(fileName))
		}
	}
	if err != nil {
		return nil, err
	}
	for _, path := range []string{dir.File(backupName), dir.File(rebuildName)} {
		// On a read-only mount even a missing file cannot be deleted.
		if _, err := dir.FS.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			dir.WarnUndeleted(dir.Remove(path))
		}
	}
	if state.Damaged > 0 {
		kind := "skipped damaged lines of the journal"
		if state.Packed {
			kind = "repaired or skipped damaged parts of the journal"
		}
		dir.Warn(kind, fmt.Errorf("%w: in %d places", errs.Corrupt, state.Damaged))
	}
	return state, nil
}

// Replay reads a journal of either format. It fails only if in does.
func Replay(in io.ReadSeeker, c Config) (*State, error) {
	header, err := io.ReadAll(io.LimitReader(in, packedHeaderSize))
	if err != nil {
		return nil, err
	}
	if !isPackedHeader(header) {
		state, err := replayText(io.MultiReader(bytes.NewReader(header), in), c)
		if err != nil || state.Header != HeaderMissing {
			return state, err
		}
		if _, err := in.Seek(int64(len(header)), io.SeekStart); err != nil {
			return nil, err
		}
	}
	return replayPacked(in, header, c)
}

func loadFile(dir *cachedir.Dir, name string, c Config) (*State, error) {
	f, err := vfs.Open(dir.FS, dir.File(name))
	if errors.Is(err, fs.ErrNotExist) {
		return new(emptyState(c)), nil
	}
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	state, err := Replay(f, c)
	if err == nil && state.Header == HeaderMissing {
		dir.Warn("a journal has no header, and is ignored", &fs.PathError{Op: "read", Path: f.Name(), Err: errs.Corrupt})
	}
	return state, err
}
