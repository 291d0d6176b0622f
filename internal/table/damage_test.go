package table

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/larder/larder/internal/crc32c"
)

func TestEveryFlippedByteIsReported(t *testing.T) {
	eachSchema(t, func(t *testing.T, s Schema) {
		entries := randomEntries(s, 30)
		data := write(t, s, entries)
		for i := 0; i < len(data); i += sample(1, 11) {
			data[i] ^= 1 << (i % 8)
			expectDamage(t, data, entries)
			data[i] ^= 1 << (i % 8)
		}
	})
}

// In a table of several blocks the others still answer, and must be right.
func TestDamageInOneBlockOfMany(t *testing.T) {
	eachSchema(t, func(t *testing.T, s Schema) {
		entries := randomEntries(s, sample(1000, 400))
		data := write(t, s, entries)
		for i := 0; i < len(data); i += blockSize {
			for _, at := range []int{i, min(i+blockSize, len(data)) - 1} {
				damaged := bytes.Clone(data)
				damaged[at] ^= 0x81
				expectDamage(t, damaged, entries)
			}
			zeroed := bytes.Clone(data)
			clear(zeroed[i:min(i+blockSize, len(data))])
			expectDamage(t, zeroed, entries)
		}
	})
}

// A damaged restart may well point to another record, which is itself intact.
func TestSeekVerifiesRestarts(t *testing.T) {
	s := Schema{KeyWidth: Variable, ValueWidth: Variable}
	entries := randomEntries(s, 1000)
	data := write(t, s, entries)
	tab := attach(t, data)
	clear(data[tab.restarts:tab.sums])
	c := tab.Cursor()
	c.Seek(entries[len(entries)/2].Key)
	if c.Next() || !errors.Is(c.Err(), ErrCorrupt) {
		t.Errorf("got %v, want ErrCorrupt", c.Err())
	}
}

func TestVerifyNoticesABlockOfAnotherTable(t *testing.T) {
	entries := randomEntries(schemas[0], 1000)
	data := write(t, schemas[0], entries)
	entries[0].Value = []byte("else")
	other, sums := write(t, schemas[0], entries), attach(t, data).sums
	copy(data, other[:blockSize])
	copy(data[sums:], other[sums:sums+sumSize])
	if err := attach(t, data).Verify(); !errors.Is(err, ErrCorrupt) {
		t.Errorf("got %v, want ErrCorrupt", err)
	}
}

func expectDamage(t *testing.T, data []byte, entries []entry) {
	t.Helper()
	tab, err := Attach(data)
	if err == nil {
		if err := readBack(t, tab, entries); err != nil && !errors.Is(err, ErrCorrupt) {
			t.Fatal(err)
		}
		err = tab.Verify()
	}
	if !errors.Is(err, ErrCorrupt) {
		t.Fatalf("got %v, want ErrCorrupt", err)
	}
}

func TestWrongLengthIsRefused(t *testing.T) {
	data := write(t, schemas[0], randomEntries(schemas[0], 50))
	for n := range data {
		for _, cut := range [][]byte{data[:n], slices.Concat(data[:n], data[n+1:]), slices.Concat(data, data[n:])} {
			if _, err := Attach(cut); !errors.Is(err, ErrCorrupt) {
				t.Fatalf("Attach of %d bytes, not %d: %v", len(cut), len(data), err)
			}
		}
	}
}

func TestNewerVersionIsNotDamage(t *testing.T) {
	if _, err := Attach(appendHeader(nil, version+1)); !errors.Is(err, ErrVersion) || errors.Is(err, ErrCorrupt) {
		t.Errorf("got %v, want ErrVersion alone", err)
	}
}

func TestChangeAfterVerificationIsNoticed(t *testing.T) {
	s := schemas[0]
	entries := randomEntries(s, 100)
	other := slices.Clone(entries)
	other[50].Value = []byte("else")
	for name, change := range map[string]func([]byte){
		"truncated within a page": func(data []byte) { clear(data[len(data)/2:]) },
		"overwritten by another":  func(data []byte) { copy(data, write(t, s, other)) },
	} {
		data := write(t, s, entries)
		tab := attach(t, data)
		if err := tab.Verify(); err != nil {
			t.Fatal(err)
		}
		change(data)
		if err := readBack(t, tab, entries); !errors.Is(err, ErrCorrupt) {
			t.Errorf("%s: got %v, want ErrCorrupt", name, err)
		}
	}
}

// FuzzAttach mends the checksums that guard the structure, so that the fuzzer
// reaches what lies behind them, as a write to a verified mapping does.
func FuzzAttach(f *testing.F) {
	for _, s := range schemas {
		entries := randomEntries(s, 40)
		f.Add(write(f, s, entries), entries[20].Key)
	}
	f.Fuzz(func(t *testing.T, data, key []byte) {
		data = bytes.Clone(data)
		if n := len(data); n >= footerSize {
			le.PutUint32(data[n-sealSize:], crc32c.Checksum(data[n-footerSize:n-sealSize]))
		}
		expect := func(err error) {
			if err != nil && !errors.Is(err, ErrCorrupt) && !errors.Is(err, ErrVersion) {
				t.Fatal(err)
			}
		}
		tab, err := Attach(data)
		expect(err)
		if err != nil {
			return
		}
		expect(tab.Verify())
		for i := range tab.verified {
			tab.verified[i].Store(^uint32(0))
		}
		_, _, err = tab.Get(key, Hash(key))
		expect(err)
		for _, from := range [][]byte{nil, key} {
			c, size := tab.Cursor(), 0
			for c.Seek(from); c.Next(); size += len(c.Key()) + len(c.Value()) {
				_, _, err = tab.Get(c.Key(), Hash(c.Key()))
				expect(err)
			}
			expect(c.Err())
			if size > len(data) {
				t.Fatalf("read %d bytes of entries from %d", size, len(data))
			}
		}
	})
}
