package derived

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

// Unlimited lifts any of the [Limits]. It keeps that meaning between 32-bit and 64-bit programs
// that share a directory. In both, an unlimited Bytes reads back as [math.MaxInt64].
const Unlimited = math.MaxInt

// Limits bound what a cache directory holds. The package documentation says which object goes.
type Limits struct {
	Total   int // objects in all; Unlimited in a new cache
	PerName int // objects of one name; 3 in a new cache
	PerAttr int // matches, as [SaveOptions.EvictBy] defines them; 1 in a new cache

	// Bytes bounds the content as stored: after compression, and with equal content counted
	// once. The index and the file system's overhead are extra. It is 5 GiB in a new cache.
	Bytes int64
}

// limits are Limits as stored, with math.MaxInt64 for Unlimited.
type limits struct{ total, perName, perAttr, bytes int64 }

var defaultLimits = limits{total: math.MaxInt64, perName: 3, perAttr: 1, bytes: 5 << 30}

func (l *limits) code(c *coder) {
	for _, p := range [...]*int64{&l.total, &l.perName, &l.perAttr, &l.bytes} {
		if codeNumber(c, p); *p <= 0 {
			c.fail()
		}
	}
}

// with returns l changed by the positive fields of change.
func (l limits) with(change Limits) limits {
	set := func(p *int64, n int64) {
		if n == Unlimited {
			*p = math.MaxInt64
		} else if n > 0 {
			*p = n
		}
	}
	set(&l.total, int64(change.Total))
	set(&l.perName, int64(change.PerName))
	set(&l.perAttr, int64(change.PerAttr))
	set(&l.bytes, change.Bytes)
	return l
}

// Limits returns the directory's limits.
func (c *Cache) Limits() (Limits, error) {
	var l limits
	if err := c.update(func(t *txn) error { l = t.limits; return nil }); err != nil {
		return Limits{}, wrap("get limits", c.dir, err)
	}
	return Limits{Total: narrow(l.total), PerName: narrow(l.perName), PerAttr: narrow(l.perAttr), Bytes: l.bytes}, nil
}

// SetLimits changes the directory's limits, for every process and for good. A field that is
// zero or negative keeps its present value.
//
// Before it returns, SetLimits evicts the least recently accessed objects that are not leased
// until a lowered limit holds. Lowering PerName or PerAttr looks at every object. PerAttr
// applies to the attribute that each was saved with as EvictBy.
func (c *Cache) SetLimits(l Limits) error {
	var unsaved, done bool
	err := c.shed(func(t *txn) error {
		old := t.limits
		t.limits = old.with(l)
		phase := trimTotals
		if t.limits.perAttr < old.perAttr {
			phase = trimAttrs
		} else if t.limits.perName < old.perName {
			phase = trimNames
		}
		if phase >= t.trimming {
			t.trimming, t.trimFrom = phase, ID{}
		}
		t.trim()
		spare, err := c.spareLimits()
		unsaved, done = err != nil || spare != t.limits, t.trimming == trimDone
		return nil
	})
	if err == nil && unsaved {
		c.backUpLimits()
	}
	if err == nil && !done {
		err = c.finishTrim(ID{})
	}
	return wrap("set limits", c.dir, err)
}

// The limits are the one thing in the index that cannot be rebuilt, so a file keeps a copy for
// the day that the index is lost: their encoding, then its CRC-32.
func (c *Cache) limitsPath() string { return filepath.Join(c.root, "limits") }

func (c *Cache) backUpLimits() {
	temp := c.session.newTemp()
	defer c.removeTemp(temp)
	err := c.update(func(t *txn) error {
		data := t.coder.encode(&t.limits)
		data = binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
		f, err := c.createTemp(temp, 0o666)
		if err != nil {
			return err
		}
		_, err = f.Write(data)
		if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
			return err
		}
		return errors.Join(c.fs.Rename(temp, c.limitsPath()), c.fs.SyncDir(c.root))
	})
	c.survive("derived: cannot keep a spare copy of the limits", err)
}

// spareLimits returns the limits for a new index.
func (c *Cache) spareLimits() (limits, error) {
	f, err := vfs.Open(c.fs, c.limitsPath())
	if errors.Is(err, fs.ErrNotExist) {
		return defaultLimits, nil
	} else if err != nil {
		return limits{}, err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, 64))
	var l limits
	if n := len(data) - 4; n < 0 || crc32.ChecksumIEEE(data[:n]) != binary.BigEndian.Uint32(data[n:]) || !new(coder).decode(data[:n], &l) {
		l = defaultLimits
	}
	return l, err
}
