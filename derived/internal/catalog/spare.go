package catalog

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"path/filepath"

	"github.com/larder/larder/internal/vfs"
)

// A Spare is the file that keeps a copy of the limits, which are the one thing in the index that
// cannot be rebuilt. It holds their encoding, then its CRC-32.
type Spare struct {
	fs  vfs.FS
	dir string
}

// spareLimits are the limits as the spare copy has them: MaxAge follows the others unless it is zero.
type spareLimits struct{ Limits }

func (l *spareLimits) code(c *coder) {
	l.Limits.code(c)
	if c.decoding && len(c.buf) > 0 || l.MaxAge != 0 {
		codeNumber(c, &l.MaxAge)
	}
}

func (s Spare) path() string { return filepath.Join(s.dir, "limits") }

// Read returns the limits that a new index would get: those of the copy, or the defaults if that is
// missing or damaged.
func (s Spare) Read() (Limits, error) {
	f, err := vfs.Open(s.fs, s.path())
	if errors.Is(err, fs.ErrNotExist) {
		return defaultLimits, nil
	} else if err != nil {
		return Limits{}, err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, 64))
	var l spareLimits
	n := len(data) - crc32.Size
	if n < 0 || crc32.ChecksumIEEE(data[:n]) != binary.BigEndian.Uint32(data[n:]) || !new(coder).decode(data[:n], &l) {
		return defaultLimits, err
	}
	return l.Limits, err
}

// Prepare writes a new copy to the temporary file f, syncs it and closes it.
func (s Spare) Prepare(f vfs.File, l Limits) error {
	data := new(coder).encode(&spareLimits{l})
	_, err := f.Write(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data)))
	return errors.Join(err, f.Sync(), f.Close())
}

// Replace makes a prepared file the copy, and has that survive a power loss.
func (s Spare) Replace(temp string) error {
	if err := s.fs.Rename(temp, s.path()); err != nil {
		return err
	}
	return s.fs.SyncDir(s.dir)
}
