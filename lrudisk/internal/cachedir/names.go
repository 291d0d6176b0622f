package cachedir

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
)

const (
	lockName      = "journal.lock"
	draftSuffix   = ".tmp"
	sumsSuffix    = ".sums"
	segmentPrefix = "segment-"
	segmentSuffix = ".pack"
	scratchPrefix = "lrudisk-scratch-"
	scratchSuffix = ".part"
)

// File returns the path of the file with this name.
func (d *Dir) File(name string) string { return d.prefix + name }

// ValueFile returns the path of value i of key.
func (d *Dir) ValueFile(key string, i int) string { return d.prefix + key + "." + strconv.Itoa(i) }

// DraftFile returns where an edit writes value i of key.
func (d *Dir) DraftFile(key string, i int) string {
	return d.prefix + key + "." + strconv.Itoa(i) + draftSuffix
}

// SumsFile returns the path of the block checksums of value i of key.
func (d *Dir) SumsFile(key string, i int) string { return d.ValueFile(key, i) + sumsSuffix }

// SegmentFile returns the path of a segment.
func (d *Dir) SegmentFile(number uint32) string {
	return d.prefix + segmentPrefix + strconv.FormatUint(uint64(number), 10) + segmentSuffix
}

// CreateScratch makes a file with a name of its own, which the caller deletes, and
// has write fill it. It tries the directory, if that is locked for writing, and then
// the system's places for temporary files.
func (d *Dir) CreateScratch(write func(vfs.File) error) (f vfs.File, path string, err error) {
	name := fmt.Sprintf("%s%016x%s", d.scratchPrefix, rand.Uint64(), scratchSuffix)
	if !d.opts.ReadOnly && d.CheckOwned() == nil {
		f, err = d.createAndWrite(d.File(name), 0o666, write)
		if err == nil {
			return f, d.File(name), nil
		}
	}
	places := []string{os.TempDir()}
	if runtime.GOOS == "linux" {
		places = append(places, "/dev/shm") // a container with a read-only root still has it
	}
	var failures error
	for _, place := range places {
		path = filepath.Join(place, name)
		f, err = d.createAndWrite(path, 0o600, write)
		if err == nil {
			return f, path, nil
		}
		failures = errors.Join(failures, err)
	}
	return nil, "", failures
}

func (d *Dir) createAndWrite(path string, perm fs.FileMode, write func(vfs.File) error) (vfs.File, error) {
	f, err := d.FS.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return nil, err
	}
	if err := write(f); err != nil {
		return nil, errors.Join(err, f.Close(), d.FS.Remove(path))
	}
	return f, nil
}

// A Kind says what one of the cache's files is for.
type Kind uint8

// The kinds of file, apart from the journal's.
const (
	Value Kind = iota + 1
	Draft
	Sums
	Segment
	OldScratch // left by an earlier cache
)

// A Name is what a file's name says about it.
type Name struct {
	Kind   Kind // 0 for a file that is not the cache's
	Key    string
	Number uint32 // of the value or the segment
}

func (d *Dir) parseName(name string, valueCount int) Name {
	if digits, ok := between(name, segmentPrefix, segmentSuffix); ok {
		return numbered(Segment, "", digits, math.MaxUint32)
	}
	if _, ok := between(name, scratchPrefix, scratchSuffix); ok && !strings.HasPrefix(name, d.scratchPrefix) {
		return Name{Kind: OldScratch}
	}
	kind := Value
	if rest, ok := strings.CutSuffix(name, draftSuffix); ok {
		kind, name = Draft, rest
	} else if rest, ok := strings.CutSuffix(name, sumsSuffix); ok {
		kind, name = Sums, rest
	}
	key, digits, _ := strings.Cut(name, ".")
	if !index.ValidKey(key, index.MaxKeyLen) {
		return Name{}
	}
	return numbered(kind, key, digits, uint64(valueCount-1))
}

func between(name, prefix, suffix string) (string, bool) {
	name, hasPrefix := strings.CutPrefix(name, prefix)
	name, hasSuffix := strings.CutSuffix(name, suffix)
	return name, hasPrefix && hasSuffix
}

// numbered accepts digits only as the cache would write them.
func numbered(kind Kind, key, digits string, most uint64) Name {
	n, err := strconv.ParseUint(digits, 10, 32)
	if err != nil || n > most || strconv.FormatUint(n, 10) != digits {
		return Name{}
	}
	return Name{kind, key, uint32(n)}
}
