package tier

import (
	"bytes"
	"crypto/sha256"
	"io"
	"testing"

	"github.com/klauspost/compress/zstd"
)

func describe(name string, content []byte) Object {
	return Object{Name: name, Size: int64(len(content)), Digest: sha256.Sum256(content)}
}

func pack(t testing.TB, content []byte) []byte {
	t.Helper()
	var packed bytes.Buffer
	if err := new(packer).compress(t.Context(), &packed, bytes.NewReader(content), describe("", content)); err != nil {
		t.Fatal(err)
	}
	return packed.Bytes()
}

func unpack(t *testing.T, packed io.Reader, obj Object) ([]byte, error) {
	plain, release, err := new(packer).decompress(t.Context(), packed, obj)
	if err != nil {
		return nil, err
	}
	defer release()
	return io.ReadAll(plain)
}

func TestContentRoundTrip(t *testing.T) {
	for _, size := range []int{0, 1, 128 << 10, window + 1} {
		want := bytes.Repeat([]byte("larder "), size)[:size]
		packed := pack(t, want)
		got, err := unpack(t, bytes.NewReader(packed), describe("", want))
		// Empty content too needs a frame: a record with none says "look elsewhere".
		if err != nil || !bytes.Equal(got, want) || len(packed) == 0 {
			t.Errorf("%d bytes packed to %d and came back as %d: %v", size, len(packed), len(got), err)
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
	e, err := zstd.NewWriter(&wide, zstd.WithWindowSize(2*maxWindow), zstd.WithEncoderConcurrency(1))
	if err != nil {
		t.Fatal(err)
	}
	_, _ = e.Write(want)
	_ = e.Flush() // or the encoder would shrink the window to the content
	_ = e.Close()
	for name, packed := range map[string]io.Reader{
		"other":            bytes.NewReader(pack(t, bytes.Repeat([]byte("b"), 1000))),
		"shorter":          bytes.NewReader(pack(t, want[1:])),
		"far longer":       bytes.NewReader(pack(t, bytes.Repeat(want, 4000))),
		"trailing bytes":   bytes.NewReader(append(pack(t, want), "trailing"...)),
		"nothing":          bytes.NewReader(nil),
		"too wide":         &wide,
		"skippable frames": &endless{0x50, 0x2a, 0x4d, 0x18, 0, 0, 0, 0},
	} {
		if got, err := unpack(t, packed, describe("", want)); err == nil || len(got) >= len(want) {
			t.Errorf("%s: released %d bytes, error %v", name, len(got), err)
		}
	}
}

func FuzzContent(f *testing.F) {
	want := []byte("the one content that matches the digest, the one content")
	f.Add(pack(f, want))
	f.Fuzz(func(t *testing.T, packed []byte) {
		got, err := unpack(t, bytes.NewReader(packed), describe("", want))
		if err == nil && !bytes.Equal(got, want) || err != nil && len(got) >= len(want) {
			t.Errorf("released %q, error %v", got, err)
		}
	})
}
