package segment_test

import (
	"bytes"
	"os"
	"runtime"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/segment"
)

type rig struct {
	*segment.Store
	t       *testing.T
	dir     *cachedir.Dir
	version uint64
}

func newRig(t *testing.T) *rig {
	dir := check.Must(cachedir.New(vfs.OS, t.TempDir(), cachedir.Options{Log: warn.New(nil)}))
	check.OK(t, dir.Acquire())
	r := &rig{Store: segment.NewStore(dir, 1<<19-128, false), t: t, dir: dir} // so a segment holds 4 KiB
	t.Cleanup(func() {
		r.Close()
		check.OK(t, dir.Release())
	})
	return r
}

func (r *rig) put(values ...[]byte) *index.Contents {
	r.version++
	c := &index.Contents{Version: r.version}
	for _, v := range values {
		c.Values = append(c.Values, index.Packed(int32(len(v)), index.ExtendSum(0, v)))
	}
	check.OK(r.t, r.Append("k", c, values))
	return c
}

// reload returns the versions of the records, in the order in which Load gives them.
func (r *rig) reload() (versions []uint64) {
	r.Close()
	check.OK(r.t, r.Load(1, func(record *segment.Record) bool {
		versions = append(versions, record.Version)
		return true
	}))
	return versions
}

func TestPinnedSegmentOutlastsItsValues(t *testing.T) {
	r := newRig(t)
	c := r.put([]byte("one"), []byte("two"))
	pinned := r.Pin(c.Extent.Segment)
	r.Free("k", c)
	r.SealIfEmpty()
	paths, size := r.ReleaseDead()
	check.Equal(t, "dead", paths, []string{r.dir.SegmentFile(c.Extent.Segment)})
	check.Equal(t, "size", size, 4096)
	check.Equal(t, "value", string(check.Must(pinned.Clone(c.Offset(1), 3))), "two")
	pinned.Unpin()
	check.Is(t, pinned.Read(make([]byte, 1), 0), errs.Closed)
}

func TestEmptiestSegmentsAreTheVictims(t *testing.T) {
	r := newRig(t)
	for _, freed := range []int{1, 3, 0, 2, 0} {
		for i := range 4 {
			c := r.put(make([]byte, 998)) // with its record, a quarter of a segment
			if i < freed {
				r.Free("k", c)
			}
		}
	}
	check.Equal(t, "garbage", r.Space().Garbage, 6*1024)
	check.Equal(t, "victims", r.PickVictims(segment.Goal{Garbage: 1024}), segment.Victims{Numbers: map[uint32]bool{2: true, 4: true}, Live: 3 * 1024})
	check.Equal(t, "garbage outside them", r.Space().Garbage, 1024)
	check.Equal(t, "with little room", r.PickVictims(segment.Goal{MaxLive: 2000}).Numbers, map[uint32]bool{2: true})
	r.ClearVictims()
	check.Equal(t, "garbage again", r.Space().Garbage, 6*1024)
}

func TestEmptyValuesGetExtentsOfTheirOwn(t *testing.T) {
	r := newRig(t)
	if a, b := r.put(nil).Extent, r.put(nil).Extent; a == b || a.Segment == 0 {
		t.Errorf("got extents %v and %v", a, b)
	}
}

func TestSegmentThatIsCutShortIsDamaged(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("a mapped file cannot be cut")
	}
	r := newRig(t)
	c := r.put(make([]byte, index.MaxPackedSize))
	pinned := r.Pin(c.Extent.Segment)
	defer pinned.Unpin()
	check.OK(t, os.Truncate(r.dir.SegmentFile(c.Extent.Segment), 0))
	check.Is(t, pinned.Read(make([]byte, 10), 1<<14), errs.Corrupt)
	_, err := pinned.Clone(0, 10)
	check.Is(t, err, errs.Corrupt)
}

func TestValueThatHoldsARecordIsNotTakenForOne(t *testing.T) {
	r := newRig(t)
	path := r.dir.SegmentFile(r.put([]byte("inner")).Extent.Segment)
	record := bytes.TrimRight(check.Must(os.ReadFile(path)), "\x00")
	r.put(append(record, make([]byte, 300)...))
	r.Close()
	file := check.Must(os.ReadFile(path))
	clear(file[:100]) // so that the scan goes on into the values
	check.OK(t, os.WriteFile(path, file, 0o666))
	check.Equal(t, "versions", r.reload(), nil)
}

func TestCopyKeepsItsVersionAndRefusesDamage(t *testing.T) {
	r := newRig(t)
	small, large, damaged := r.put([]byte("small")), r.put(make([]byte, 300)), r.put([]byte("damaged"))
	damaged.Values[0] = damaged.Values[0].WithSum(1)
	b := check.Must(r.Build(r.Space().Live))
	check.Must(b.Copy("k", large))
	check.Must(b.Copy("k", small))
	_, err := b.Copy("k", damaged)
	check.Is(t, err, errs.Corrupt)
	check.OK(t, b.Finish())
	b.Close()
	check.Equal(t, "versions", r.reload(), []uint64{1, 2, 3, 2, 1})
}
