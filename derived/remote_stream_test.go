package derived_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/check"
)

// storedFile returns the bytes of the machine's only file of content.
func (m *remoteMachine) storedFile() (stored []byte) {
	check.OK(m.t, filepath.WalkDir(filepath.Join(m.dir, "derived-v1", "blobs"), func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			stored, err = os.ReadFile(path)
		}
		return err
	}))
	return stored
}

func TestCompressedContentTravelsAsItIsStored(t *testing.T) {
	var content []byte
	for i := 0; len(content) <= 1<<20; i++ {
		content = fmt.Appendln(content, i*i)
	}
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		check.Must(a.Save(t.Context(), "n", bytes.NewReader(content), derived.SaveOptions{Storage: derived.Compressed}))
		a.close()
		// No encoder of the cache's would make this stream.
		encoder := check.Must(zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(true)))
		foreign := encoder.EncodeAll(content, nil)
		remote.edit("content", func(sent []byte) []byte {
			check.Equal(t, "the upload is the stored file", bytes.Equal(sent, a.storedFile()), true)
			return foreign
		})
		b.expect("n", content)
		check.Equal(t, "the stored file is the download", bytes.Equal(b.storedFile(), foreign), true)
	})
}

// The remote's format allows a wider window than the disk's, which the first release could not read.
func TestAStreamThatIsTooWideForTheDiskIsCompressedAgain(t *testing.T) {
	remoteTest(t, func(t *testing.T, remote *fakeRemote, a, b *remoteMachine) {
		check.Must(a.Save(t.Context(), "n", bytes.NewReader(remoteLarge), derived.SaveOptions{Storage: derived.Compressed}))
		a.close()
		var wide bytes.Buffer
		encoder := check.Must(zstd.NewWriter(&wide, zstd.WithWindowSize(8<<20), zstd.WithEncoderConcurrency(1)))
		check.Must(encoder.Write(remoteLarge))
		check.OK(t, encoder.Close())
		remote.edit("content", func([]byte) []byte { return wide.Bytes() })
		b.expect("n", remoteLarge)
		var stored zstd.Header
		check.OK(t, stored.Decode(b.storedFile()))
		check.Equal(t, "window", stored.WindowSize, 4<<20)
	})
}

func TestCompressedContentOverTheLimitIsNoFaultOfTheRemote(t *testing.T) {
	remoteTest(t, func(t *testing.T, _ *fakeRemote, a, b *remoteMachine) {
		check.Must(a.Save(t.Context(), "n", bytes.NewReader(remoteNoise(2<<20)), derived.SaveOptions{Storage: derived.Compressed}))
		a.close()
		check.OK(t, b.SetLimits(derived.Limits{Bytes: 1 << 20}))
		b.expect("n", nil)
		check.Equal(t, "errors and warnings", int(b.Stats().RemoteErrors)+len(b.log.Lines()), 0)
	})
}
