// Package journal reads and writes the log of an lrudisk cache: which entries
// it has, with which values, in which order of use.
//
//	state, err := journal.Load(dir, config) // an index, and the edits left open
//	w := journal.NewWriter(dir, config, state)
//	err = w.Open()
//	w.Read(key)   // queues a record; call it under the lock on the index
//	err = w.Flush() // writes the queue; call it outside that lock
//
// It touches no value file. docs/formats/lrudisk.md describes the format.
package journal

import (
	"errors"
	"fmt"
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
	Sync       bool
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
	ValueCount int // as the header has it, if that is plausible
	Index      *index.Index
	// Unfinished lists the entries of Index that the journal leaves in an edit.
	// Only their files can tell which values they have.
	Unfinished []Unfinished
	// Irregular is set if the journal must be rebuilt before it is appended to.
	Irregular bool
	Damaged   int // lines that were skipped

	records  int  // CLEAN, READ and REMOVE lines
	unsummed bool // some value has had no checksum
}

// An Unfinished is an edit that has no end in the journal.
type Unfinished struct {
	ID  index.ID
	Old []index.Value // the values before it; nil if there were none, or they are in doubt
	New []index.Value // those that it was committing; nil if it did not get that far
}

func emptyState(c Config) State { return State{Index: index.New(c.ValueCount, c.BlockSize)} }

// Load replays the directory's journal or, failing that, the backup that Java's
// rebuild leaves. It deletes the leftovers of a rebuild.
func Load(dir *cachedir.Dir, c Config) (*State, error) {
	state, err := loadFile(dir, fileName, c)
	if err == nil && state.Header == HeaderMissing {
		state, err = loadFile(dir, backupName, c)
		if err == nil && state.Header != HeaderMissing {
			err = dir.FS.Rename(dir.File(backupName), dir.File(fileName))
		}
	}
	if err != nil {
		return nil, err
	}
	dir.WarnUndeleted(dir.Remove(dir.File(backupName), dir.File(rebuildName)))
	if state.Damaged > 0 {
		dir.Warn("skipped damaged lines of the journal", fmt.Errorf("%w: %d lines", errs.Corrupt, state.Damaged))
	}
	return state, nil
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
