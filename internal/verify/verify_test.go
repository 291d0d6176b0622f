package verify_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"
	"testing/iotest"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/verify"
)

var sizes = []int{0, 1, verify.Tail - 1, verify.Tail, verify.Tail + 1, 3 * verify.Tail, 300_000}

func content(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// expecting returns a Reader of src that expects data.
func expecting(data []byte, src io.Reader) *verify.Reader {
	digest := sha256.Sum256(data)
	return verify.NewReader(src, int64(len(data)), verify.Sum(sha256.New(), digest[:]))
}

func TestSoundContentIsReadWholeAndNoFurther(t *testing.T) {
	for _, size := range sizes {
		data := content(size)
		src := bytes.NewReader(append(content(size), "next"...))
		r := expecting(data, iotest.HalfReader(src))
		check.OK(t, iotest.TestReader(r, data))
		check.OK(t, r.Err())
		check.Equal(t, "bytes left in the source", src.Len(), len("next"))
	}
}

func TestTheTailOfDamagedContentIsWithheld(t *testing.T) {
	for _, size := range sizes[1:] {
		flipped := content(size)
		flipped[0] ^= 1
		for want, stored := range map[error][]byte{verify.ErrMismatch: flipped, verify.ErrShort: content(size - 1)} {
			for _, buffer := range []int{1, 1000, size} {
				r := expecting(content(size), bytes.NewReader(stored))
				n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, r, make([]byte, buffer))
				check.Is(t, err, want, errs.Corrupt)
				check.Is(t, r.Err(), want)
				if n > int64(max(0, size-verify.Tail)) {
					t.Errorf("%d of %d damaged bytes were returned", n, size)
				}
			}
		}
	}
}

func TestAFailedReadClearsTheBufferAndStaysFailed(t *testing.T) {
	broken := fmt.Errorf("connection: %w", io.EOF)
	r := expecting(content(100), io.MultiReader(bytes.NewReader(content(50)), iotest.ErrReader(broken)))
	for range 2 {
		p := make([]byte, 100)
		_, err := r.Read(p)
		check.Is(t, err, broken)
		check.Is(t, r.Err(), broken)
		check.Equal(t, "buffer", p, make([]byte, 100))
	}
}
