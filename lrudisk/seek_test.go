package lrudisk_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"testing/iotest"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/lrudisk"
)

const block = 64 << 10

func randomText(size int) string {
	b := make([]byte, size)
	check.Must(rand.NewChaCha8([32]byte{}).Read(b))
	return string(b)
}

// readRange returns 100 bytes from offset, and how many reads of k.0 that took.
func (r *rig) readRange(offset int64) (data string, reads int, err error) {
	r.fs.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Read && filepath.Base(path) == "k.0" {
			reads++
		}
		return nil
	})
	defer r.fs.SetHook(nil)
	seeker := r.hit("k").ReadSeeker(0)
	check.Must(seeker.Seek(offset, io.SeekStart))
	b, err := io.ReadAll(io.LimitReader(seeker, 100))
	return string(b), reads, err
}

func TestSmallRangeCostsASmallRead(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		const offset = 20*block - 50
		r, value := newRig(t, lrudisk.Options{MaxBytes: 1 << 30}), randomText(21*block+7)
		wantReads := func(when string, whole bool) {
			t.Helper()
			got, reads, err := r.readRange(offset)
			check.OK(t, err)
			check.Equal(t, when, got, value[offset:][:100])
			check.Equal(t, when+": read more than two blocks", reads > 2, whole)
		}
		r.put("k", value)
		r = r.reopen()
		wantReads("after a restart", false)

		r.write("k.0.sums", "damaged")
		r = r.reopen()
		wantReads("without the list", true)
		wantReads("the second time", false)
		r = r.reopen()
		wantReads("with the list restored", false)

		old := r.hit("k")
		r.put("k", "new"+value)
		check.Equal(t, "replaced value", string(check.Must(io.ReadAll(old.ReadSeeker(0)))), value)
		r.put("k", "small")
		r.wantFiles("k.0")
		r.put("k", value)
		check.OK(t, r.Remove("k"))
		r.wantFiles()
	})
}

func TestSeekerGivesNoDamagedByte(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for _, size := range []int{1000, 3 * block, 17 * block} {
			r, value := newRig(t, lrudisk.Options{MaxBytes: 1 << 30}), randomText(size)
			r.put("k", value)
			r.overwrite(value[size/2:][:20], "twenty bytes of harm")
			got, _, err := r.readRange(int64(size/2 - 50))
			check.Is(t, err, lrudisk.ErrCorrupt)
			check.Equal(t, "what came before the error", got, value[size/2-50:][:len(got)])
			r.wantMiss("k")
		}
	})
}

func TestSeekerOfJavasValue(t *testing.T) {
	value := randomText(block + 10)
	r := rigOf(t, pairs(), map[string]string{journalName: fmt.Sprintf("%sCLEAN k %d 0\n", pairHeader, len(value)), "k.0": value, "k.1": ""})
	seeker := r.hit("k").ReadSeeker(0)
	check.OK(t, iotest.TestReader(seeker, []byte(value)))
	check.Is(t, errOf(seeker.Seek(-1, io.SeekStart)), lrudisk.ErrInvalid)
}

func TestFileHoldsExactlyTheValue(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "first", "second")
		s := r.hit("k")
		check.Equal(t, "the same file", s.File(1) == s.File(1), true) //nolint:staticcheck // two calls
		check.Equal(t, "by descriptor", string(check.Must(io.ReadAll(s.File(1)))), "second")
		check.Equal(t, "by name", string(check.Must(os.ReadFile(s.File(0).Name()))), "first")
		check.OK(t, s.Close())
		r.wantFiles("k.0", "k.1")
	})
}

func TestFileOfAPackedValueNeedsNoRoomInTheDirectory(t *testing.T) {
	r := newRig(t, packed(100))
	r.put("k", "value")
	r.fs.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Write && filepath.Dir(path) == r.path {
			return faultfs.ErrFull
		}
		return nil
	})
	check.Equal(t, "file", string(check.Must(io.ReadAll(r.hit("k").File(0)))), "value")
	r.wantFiles()
}
