package tier

import (
	"bytes"
	"crypto/sha256"
	"io"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/check"
)

func describe(name string, content []byte) Object {
	return Object{Name: name, Size: int64(len(content)), Digest: sha256.Sum256(content)}
}

func compress(t testing.TB, content []byte) []byte {
	t.Helper()
	var stream bytes.Buffer
	check.OK(t, writeStream(t.Context(), new(zstdpool.Pool), &stream, bytes.NewReader(content), false, describe("", content)))
	return stream.Bytes()
}

func decompress(t *testing.T, stream io.Reader, obj Object) ([]byte, error) {
	plain := newContent(t.Context(), new(zstdpool.Pool), stream, obj)
	defer plain.release()
	return io.ReadAll(plain)
}

func TestContentOfAnySizeComesBack(t *testing.T) {
	for _, size := range []int{0, 1, 128 << 10, 1<<20 + 1} {
		want := bytes.Repeat([]byte("larder "), size)[:size]
		stream := compress(t, want)
		got, err := decompress(t, bytes.NewReader(stream), describe("", want))
		// Empty content too needs a frame: a record with none says "look elsewhere".
		if err != nil || !bytes.Equal(got, want) || len(stream) == 0 {
			t.Errorf("%d bytes were compressed to %d and came back as %d: %v", size, len(stream), len(got), err)
		}
	}
}

type endless []byte

func (e *endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = (*e)[0]
		*e = append((*e)[1:], p[i])
	}
	return len(p), nil
}

func TestWrongContentIsWithheld(t *testing.T) {
	want := bytes.Repeat([]byte("a"), 1000)
	var wide bytes.Buffer
	e, err := zstd.NewWriter(&wide, zstd.WithWindowSize(2*zstdpool.MaxWindow), zstd.WithEncoderConcurrency(1))
	check.OK(t, err)
	_, _ = e.Write(want)
	_ = e.Flush() // or the encoder would shrink the window to the content
	_ = e.Close()
	for name, stream := range map[string]io.Reader{
		"other":            bytes.NewReader(compress(t, bytes.Repeat([]byte("b"), 1000))),
		"shorter":          bytes.NewReader(compress(t, want[1:])),
		"far longer":       bytes.NewReader(compress(t, bytes.Repeat(want, 4000))),
		"trailing bytes":   bytes.NewReader(append(compress(t, want), "trailing"...)),
		"nothing":          bytes.NewReader(nil),
		"too wide":         &wide,
		"skippable frames": &endless{0x50, 0x2a, 0x4d, 0x18, 0, 0, 0, 0},
	} {
		if got, err := decompress(t, stream, describe("", want)); err == nil || len(got) >= len(want) {
			t.Errorf("%s: released %d bytes, error %v", name, len(got), err)
		}
	}
}

func FuzzContent(f *testing.F) {
	want := []byte("the one content that matches the digest, the one content")
	f.Add(compress(f, want))
	f.Fuzz(func(t *testing.T, stream []byte) {
		got, err := decompress(t, bytes.NewReader(stream), describe("", want))
		if err == nil && !bytes.Equal(got, want) || err != nil && len(got) >= len(want) {
			t.Errorf("released %q, error %v", got, err)
		}
	})
}
