package derived

import (
	"bytes"
	"slices"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func FuzzParseID(f *testing.F) {
	f.Add(ID{1, 0xab}.String())
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := ParseID(text); err != nil {
			check.Is(t, err, ErrInvalid)
		} else if !bytes.EqualFold([]byte(id.String()), []byte(text)) {
			t.Errorf("%q parses as %v", text, id)
		}
	})
}

// An entry that passes the index's checksums and still makes no sense may cost objects, but
// must not crash the cache or make it lie.
func FuzzIndexEntry(f *testing.F) {
	for entry := range uint8(16) {
		f.Add(entry, []byte{})
		f.Add(entry, []byte{2})
	}
	f.Fuzz(func(t *testing.T, entry uint8, value []byte) {
		dir := t.TempDir()
		c := openOn(t, faultfs.New(dir), dir, quiet)
		opts := SaveOptions{Attrs: Attrs{"k": "v"}, EvictBy: "k"}
		put(t, c, "a", "1", opts)
		forge := func(tx *store.Tx) error {
			var keys [][]byte
			for k := range tx.Scan([]byte{0}, nil) {
				keys = append(keys, slices.Clone(k))
			}
			if k := keys[int(entry)%len(keys)]; len(value) == 0 {
				tx.Delete(k)
			} else {
				tx.Set(k, value)
			}
			return nil
		}
		withIndex(t, c, func(index *store.Store) error { return index.Update(forge) })
		for _, want := range []string{"1", "2"} {
			if data, err := drain(c.Get(background, "a", opts.Attrs)); err == nil {
				check.Equal(t, "content", data, want)
			}
			put(t, c, "a", "2", opts)
		}
	})
}
