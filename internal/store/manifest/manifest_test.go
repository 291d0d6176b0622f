package manifest

import (
	"bytes"
	"slices"
	"testing"
)

func FuzzManifest(f *testing.F) {
	whole := Manifest{Epoch: 1, Entries: []Entry{{Journal, 1, 2, 1}, {Run, 3, 4, 5}, {Bottom, 6, 7, 8}}}.Encode()
	f.Add(whole[:len(whole)-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = Decode(body)
		data := withChecksum(slices.Clip(body))
		if m, err := Decode(data); err == nil && !bytes.Equal(m.Encode(), data) {
			t.Errorf("%x decodes to %+v", data, m)
		}
	})
}
