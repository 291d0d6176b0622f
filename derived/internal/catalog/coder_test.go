package catalog

import (
	"bytes"
	"testing"

	"github.com/larder/larder/derived/internal/session"
)

func storedValues() []stored {
	return []stored{new(state), new(header), new(clock), new(agenda), new(Record), new(usage), new(Blob), new(Limits), new(number), new(fileNumbers), new(ID)}
}

// Whatever decodes must encode to something that decodes to the same.
func FuzzDecode(f *testing.F) {
	for _, v := range append(storedValues(),
		&state{limits: defaultLimits}, &usage{holders: []session.ID{1, 1 << 63}}, &fileNumbers{1, 2},
		&Record{Name: "a", Attrs: map[string]string{"k": "v"}, Version: []int64{1, 2}},
	) {
		f.Add(new(coder).encode(v))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for i, v := range storedValues() {
			if !new(coder).decode(data, v) {
				continue
			}
			encoded, again := new(coder).encode(v), storedValues()[i]
			if !new(coder).decode(encoded, again) || !bytes.Equal(new(coder).encode(again), encoded) {
				t.Errorf("%T does not survive encoding: %+v", v, v)
			}
		}
	})
}
