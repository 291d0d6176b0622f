package derived

import (
	"bytes"
	"errors"
	"io"
	"os"
	"slices"
	"testing"

	"github.com/larder/larder/internal/vfs/faultfs"
)

func storedValues() []stored {
	return []stored{new(state), new(clock), new(record), new(usage), new(blob), new(limits), new(number), new(fileNumbers), new(ID)}
}

// Whatever decodes must encode to something that decodes to the same.
func FuzzDecode(f *testing.F) {
	for _, v := range append(storedValues(),
		&state{limits: defaultLimits}, &usage{holders: []sessionID{1, 1 << 63}}, &fileNumbers{1, 2},
		&record{Object: Object{Name: "a", Attrs: Attrs{"k": "v"}}, version: []int64{1, 2}},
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

func FuzzParseID(f *testing.F) {
	f.Add(ID{1, 0xab}.String())
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := ParseID(text); err != nil {
			wantErr(t, err, ErrInvalid)
		} else if !bytes.EqualFold([]byte(id.String()), []byte(text)) {
			t.Errorf("%q parses as %v", text, id)
		}
	})
}

// Whatever is in a compressed file, a reader gets the content or ErrCorrupt.
func FuzzCompressedFile(f *testing.F) {
	c := openAt(f, f.TempDir())
	put(f, c, "a", goldenText, SaveOptions{Storage: Compressed})
	x, path := hold(f, c, "a", nil).content, onlyBlob(f, c)
	ok(f, os.Chmod(path, 0o600))
	f.Add([]byte(readFile(f, path)))
	f.Fuzz(func(t *testing.T, data []byte) {
		ok(t, os.WriteFile(path, data, 0o600))
		src, err := c.openPlain(x)
		ok(t, err)
		got, err := io.ReadAll(newVerifier(x, src))
		ok(t, src.Close())
		if !errors.Is(err, ErrCorrupt) {
			ok(t, err)
			equal(t, "content", string(got), goldenText)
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
		ok(t, c.update(func(tx *txn) error {
			var keys [][]byte
			for k := range tx.tx.Scan([]byte{0}, nil) {
				keys = append(keys, slices.Clone(k))
			}
			if k := keys[int(entry)%len(keys)]; len(value) == 0 {
				tx.tx.Delete(k)
			} else {
				tx.tx.Set(k, value)
			}
			return nil
		}))
		for _, want := range []string{"1", "2"} {
			if data, err := drain(c.Get(background, "a", opts.Attrs)); err == nil {
				equal(t, "content", data, want)
			}
			put(t, c, "a", "2", opts)
		}
	})
}
