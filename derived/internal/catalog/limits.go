package catalog

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"math"
	"path/filepath"

	"github.com/larder/larder/internal/vfs"
)

// Unlimited lifts any of the [Limits].
const Unlimited = math.MaxInt64

// Limits are derived.Limits, which documents them. All are positive.
type Limits struct{ Total, PerName, PerAttr, Bytes int64 }

var defaultLimits = Limits{Total: Unlimited, PerName: 3, PerAttr: 1, Bytes: 5 << 30}

func (l *Limits) code(c *coder) {
	for _, p := range [...]*int64{&l.Total, &l.PerName, &l.PerAttr, &l.Bytes} {
		codeNumber(c, p)
		if *p <= 0 {
			c.fail()
		}
	}
}

// Limits returns the limits.
func (v *View) Limits() Limits { return v.limits }

// SetLimits replaces the limits, and takes the first step of the eviction that they call for.
func (t *Tx) SetLimits(l Limits) {
	phase := trimTotals
	if l.PerAttr < t.limits.PerAttr {
		phase = trimAttrs
	} else if l.PerName < t.limits.PerName {
		phase = trimNames
	}
	if phase >= t.trimming {
		t.trimming, t.trimFrom = phase, ID{}
	}
	t.limits = l
	t.Trim(ID{})
}

// The limits are the one thing in the index that cannot be rebuilt, so a file keeps a copy in case
// the index is lost: their encoding, then its CRC-32.
func (c *Catalog) sparePath() string { return filepath.Join(c.opts.Dir, "limits") }

// WriteSpareLimits brings the spare copy up to date, by way of the session's temporary file temp.
// It changes nothing in the index. The lock only keeps an older copy from replacing a newer one.
func (t *Tx) WriteSpareLimits(temp string) error {
	opts := &t.cat.opts
	data := t.coder.encode(&t.limits)
	data = binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
	f, err := opts.Session.Create(temp, 0o666)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return errors.Join(opts.FS.Rename(temp, t.cat.sparePath()), opts.FS.SyncDir(opts.Dir))
}

// SpareLimits returns the limits that a new index would get: those of the spare copy, or the
// defaults if that is missing or damaged.
func (c *Catalog) SpareLimits() (Limits, error) {
	f, err := vfs.Open(c.opts.FS, c.sparePath())
	if errors.Is(err, fs.ErrNotExist) {
		return defaultLimits, nil
	} else if err != nil {
		return Limits{}, err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, 64))
	var l Limits
	n := len(data) - crc32.Size
	if n < 0 || crc32.ChecksumIEEE(data[:n]) != binary.BigEndian.Uint32(data[n:]) || !new(coder).decode(data[:n], &l) {
		l = defaultLimits
	}
	return l, err
}
