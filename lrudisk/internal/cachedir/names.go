package cachedir

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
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

// CreateScratch makes a file with a name of its own, which the caller deletes.
// It is in the directory if that is locked and can be written, and otherwise among
// the system's temporary files.
func (d *Dir) CreateScratch() (f vfs.File, path string, err error) {
	const flag = os.O_RDWR | os.O_CREATE | os.O_EXCL
	name := fmt.Sprintf("%s%016x%s", d.scratchPrefix, rand.Uint64(), scratchSuffix)
	if !d.opts.ReadOnly && d.CheckOwned() == nil {
		f, err = d.FS.OpenFile(d.File(name), flag, 0o666)
		if err == nil {
			return f, d.File(name), nil
		}
	}
	path = filepath.Join(os.TempDir(), name)
	f, err = d.FS.OpenFile(path, flag, 0o600)
	return f, path, err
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
