package segment_test

import (
	"os"
	"runtime"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/segment"
)

func newStore(t *testing.T) (*segment.Store, *cachedir.Dir) {
	dir := check.Must(cachedir.New(vfs.OS, t.TempDir(), cachedir.Options{Log: warn.New(nil)}))
	check.OK(t, dir.Acquire())
	s := segment.NewStore(dir, 1, false) // so a segment holds 4 KiB
	t.Cleanup(func() {
		s.Close()
		check.OK(t, dir.Release())
	})
	return s, dir
}

func TestPinnedSegmentOutlastsItsValues(t *testing.T) {
	s, dir := newStore(t)
	e := check.Must(s.Append([]byte("one"), []byte("two")))
	pinned := s.Pin(e.Segment)
	s.Free(e, 6)
	s.Seal(true)
	paths, size := s.ReleaseDead()
	check.Equal(t, "dead", paths, []string{dir.SegmentFile(e.Segment)})
	check.Equal(t, "size", size, 6)
	check.Equal(t, "value", string(check.Must(pinned.Clone(3, 3))), "two")
	pinned.Unpin()
	check.Is(t, pinned.Read(make([]byte, 1), 0), errs.Closed)
}

func TestEmptiestSegmentsAreTheVictims(t *testing.T) {
	s, _ := newStore(t)
	for _, freed := range []int64{1000, 3000, 0, 2000} {
		s.Free(check.Must(s.Append(make([]byte, 4000))), freed)
	}
	check.Equal(t, "garbage", s.Garbage(), 6000)
	check.Equal(t, "victims", s.PickVictims(1000), map[uint32]bool{2: true, 4: true})
	check.Equal(t, "garbage outside them", s.Garbage(), 1000)
	s.ClearVictims()
	check.Equal(t, "garbage again", s.Garbage(), 6000)
}

func TestEmptyValuesGetExtentsOfTheirOwn(t *testing.T) {
	s, _ := newStore(t)
	if a, b := check.Must(s.Append(nil)), check.Must(s.Append(nil)); a == b || a.Segment == 0 {
		t.Errorf("got extents %v and %v", a, b)
	}
}

func TestSegmentThatIsCutShortIsDamaged(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("a mapped file cannot be cut")
	}
	s, dir := newStore(t)
	e := check.Must(s.Append(make([]byte, 1<<17)))
	pinned := s.Pin(e.Segment)
	defer pinned.Unpin()
	check.OK(t, os.Truncate(dir.SegmentFile(e.Segment), 0))
	check.Is(t, pinned.Read(make([]byte, 10), 1<<16), errs.Corrupt)
	_, err := pinned.Clone(0, 10)
	check.Is(t, err, errs.Corrupt)
}
