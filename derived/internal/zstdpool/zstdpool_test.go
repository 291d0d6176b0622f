package zstdpool_test

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/larder/larder/derived/internal/zstdpool"
)

func TestAStreamComesBackAfterOthersWereAbandoned(t *testing.T) {
	var pool zstdpool.Pool
	for _, level := range []zstdpool.Level{zstdpool.Default, zstdpool.Fastest} {
		for _, size := range []int{0, 1, 300 << 10} {
			want := bytes.Repeat([]byte("larder "), size)[:size]

			w := pool.NewWriter(io.Discard, level)
			_, _ = w.Write(want)
			w.Release()
			r := pool.NewReader(bytes.NewReader([]byte("not a stream")))
			if _, err := io.ReadAll(r); err == nil {
				t.Error("read what is not a stream")
			}
			r.Release()

			var stream bytes.Buffer
			w = pool.NewWriter(&stream, level)
			_, err := w.Write(want)
			err = errors.Join(err, w.Close())
			w.Release()
			w.Release()
			if err != nil || stream.Len() == 0 {
				t.Fatalf("level %d compressed %d bytes to %d: %v", level, size, stream.Len(), err)
			}
			r = pool.NewReader(&stream)
			got, err := io.ReadAll(r)
			r.Release()
			r.Release()
			if err != nil || !bytes.Equal(got, want) {
				t.Errorf("level %d gave back %d of %d bytes: %v", level, len(got), size, err)
			}
		}
	}
}
