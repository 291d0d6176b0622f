package blobs

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"time"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/crc32c"
	"github.com/larder/larder/internal/errs"
)

// ErrAltered is damage that shows without reading the content. It matches errs.Corrupt.
var ErrAltered = errs.Because(errs.Corrupt, "the stored file is altered or missing")

// A Sum identifies plain content: that is, before any compression.
type Sum struct {
	Size     int64
	Digest   [32]byte // SHA-256
	Checksum Checksum
}

// A Blob is a file with all that it takes to read and verify it.
type Blob struct {
	Sum
	File       File
	Compressed bool
	StoredSize int64

	// Stamp is the file's when it was last known to be right, or zero if it is known to be wrong.
	Stamp platform.Stamp
}

// A Checksum is the CRC-32C of some content, and in the low half its IEEE CRC-32. Their polynomials
// have no common factor, so together they are a 64-bit CRC, which processors compute ten times as
// fast as SHA-256. Reads rely on it: they guard against damage, and a forger could rewrite the index
// as well. The zero Checksum is that of no content.
type Checksum uint64

// Write adds p to the content. It never fails.
func (c *Checksum) Write(p []byte) (int, error) {
	high := crc32c.Update(uint32(*c>>32), p)
	low := crc32.Update(uint32(*c), crc32.IEEETable, p)
	*c = Checksum(high)<<32 | Checksum(low)
	return len(p), nil
}

// Sum appends the checksum's bytes to b.
func (c *Checksum) Sum(b []byte) []byte { return binary.BigEndian.AppendUint64(b, uint64(*c)) }

// Probe looks at b's file without reading it. It returns [ErrAltered] if the file is plainly wrong.
// Otherwise it reports whether the file is unchanged since it was last known to be right.
func (s *Store) Probe(b Blob) (unchanged bool, err error) {
	facts, err := s.look(b.File)
	if err != nil {
		return false, err
	}
	if b.Stamp == 0 || facts.Size != b.StoredSize {
		return false, ErrAltered
	}
	return facts.Stamp == b.Stamp, nil
}

// Unchanged reports whether f certainly has this stamp.
func (s *Store) Unchanged(f File, stamp platform.Stamp) bool {
	facts, err := s.look(f)
	return err == nil && facts.Stamp == stamp
}

// Prepare readies b's file to be used by its path, as a program if executable is set. It reports
// whether the file is unchanged since it was last known to be right.
func (s *Store) Prepare(b Blob, executable bool) (unchanged bool, err error) {
	facts, err := s.look(b.File)
	if err != nil {
		return false, err
	}
	if mode := facts.Mode; executable && mode&0o111 == 0 && platform.HasExecuteBits {
		// The file was first saved for an object that is not a program. Whoever may read it may run it.
		return false, s.fs.Chmod(s.Path(b.File), mode|mode&0o444>>2)
	}
	return facts.Stamp == b.Stamp, nil
}

func (s *Store) look(f File) (platform.Facts, error) {
	facts, err := platform.Look(s.fs, s.Path(f))
	if errors.Is(err, fs.ErrNotExist) || err == nil && !facts.Mode.IsRegular() {
		return facts, ErrAltered
	}
	return facts, err
}

// stampMargin exceeds the tick of every file system's clock; FAT's is two seconds.
const stampMargin = 3 * time.Second

// Backdated returns a time to give a file so that the next write to it changes its stamp, however
// coarse the file system's clock is.
func Backdated() time.Time { return time.Now().Add(-stampMargin) }

func (s *Store) backdate(path string) error { return s.fs.Chtimes(path, time.Time{}, Backdated()) }
