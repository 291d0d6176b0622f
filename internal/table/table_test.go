package table

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/larder/larder/internal/race"
)

type entry struct{ Key, Value []byte }

var schemas = []Schema{
	{KeyWidth: 20, ValueWidth: 4},
	{KeyWidth: 8, ValueWidth: 4}, // short locators
	{KeyWidth: 4, ValueWidth: 1}, // tags alone
	{KeyWidth: 3, ValueWidth: 0}, // no index
	{KeyWidth: Variable, ValueWidth: 4},
	{KeyWidth: 8, ValueWidth: Variable},
	{KeyWidth: Variable, ValueWidth: Variable, Fingerprint: [16]byte{1, 2, 3}},
}

func eachSchema(t *testing.T, test func(*testing.T, Schema)) {
	for _, s := range schemas {
		t.Run(fmt.Sprintf("%d,%d", s.KeyWidth, s.ValueWidth), func(t *testing.T) { test(t, s) })
	}
}

// sample returns all, or few under the race detector, which is slow and has
// nothing to find in a sweep on one goroutine.
func sample[T any](all, few T) T {
	if race.Enabled {
		return few
	}
	return all
}

func randomBytes(rng *rand.Rand, width int) []byte {
	if width == Variable {
		width = rng.IntN(1 << rng.IntN(9))
	}
	b := make([]byte, width)
	for i := range b {
		b[i] = byte(rng.Uint32())
	}
	return b
}

func byKey(e entry, key []byte) int { return bytes.Compare(e.Key, key) }

// randomEntries returns n entries, less any duplicates, in order.
func randomEntries(s Schema, n int) []entry {
	rng := rand.New(rand.NewPCG(1, uint64(n)))
	var entries []entry
	for range n {
		entries = append(entries, entry{randomBytes(rng, s.KeyWidth), randomBytes(rng, s.ValueWidth)})
	}
	slices.SortFunc(entries, func(a, b entry) int { return byKey(a, b.Key) })
	return slices.CompactFunc(entries, func(a, b entry) bool { return byKey(a, b.Key) == 0 })
}

func write(t testing.TB, s Schema, entries []entry) []byte {
	t.Helper()
	var buf bytes.Buffer
	w := NewWriter(&buf, s)
	for _, e := range entries {
		if err := w.Add(e.Key, e.Value); err != nil {
			t.Fatal(err)
		}
	}
	if n, err := w.Finish(); err != nil || n != int64(buf.Len()) {
		t.Fatalf("Finish() = %d, %v; wrote %d bytes", n, err, buf.Len())
	}
	return buf.Bytes()
}

func attach(t testing.TB, data []byte) *Table {
	t.Helper()
	tab, err := Attach(data)
	if err != nil {
		t.Fatal(err)
	}
	return tab
}

// readBack reads the entries by key and in order. It fails the test at a wrong
// answer, and returns the errors.
func readBack(t testing.TB, tab *Table, entries []entry) (failure error) {
	t.Helper()
	for _, e := range entries {
		if value, ok, err := tab.Get(e.Key, Hash(e.Key)); err != nil {
			failure = err
		} else if !ok || !bytes.Equal(value, e.Value) {
			t.Fatalf("Get(%x) = %x, %v; want %x", e.Key, value, ok, e.Value)
		}
	}
	c, i := tab.Cursor(), 0
	for ; c.Next(); i++ {
		if !bytes.Equal(c.Key(), entries[i].Key) || !bytes.Equal(c.Value(), entries[i].Value) {
			t.Fatalf("entry %d = %x: %x, want %x", i, c.Key(), c.Value(), entries[i])
		}
	}
	if c.Err() == nil && i != len(entries) {
		t.Fatalf("the cursor ended without error after %d of %d entries", i, len(entries))
	}
	return errors.Join(failure, c.Err())
}

func TestTableAgreesWithASortedSlice(t *testing.T) {
	eachSchema(t, func(t *testing.T, s Schema) {
		for _, n := range sample([]int{0, 1, 2, 15, 16, 17, 256, 257, 1000, chunkRecords + 2000}, []int{0, 1, 16, 17, 257, 1000}) {
			entries := randomEntries(s, n)
			tab := attach(t, write(t, s, entries))
			if tab.Schema() != s || tab.Len() != len(entries) {
				t.Fatalf("%d entries of %v read as %d of %v", len(entries), s, tab.Len(), tab.Schema())
			}
			if err := errors.Join(readBack(t, tab, entries), tab.Verify()); err != nil {
				t.Fatal(err)
			}
			rng, c := rand.New(rand.NewPCG(2, 2)), tab.Cursor()
			for i := range sample(400, 100) {
				key := randomBytes(rng, Variable)
				if i%2 == 0 && n > 0 {
					key = entries[rng.IntN(len(entries))].Key
				}
				at, want := slices.BinarySearchFunc(entries, key, byKey)
				if _, ok, err := tab.Get(key, Hash(key)); ok != want || err != nil {
					t.Fatalf("Get(%x) = %v, %v; want %v", key, ok, err, want)
				}
				c.Seek(key)
				if more := c.Next(); more != (at < len(entries)) || more && byKey(entries[at], c.Key()) != 0 {
					t.Fatalf("Seek(%x) did not lead to entry %d of %d: %v", key, at, len(entries), c.Err())
				}
			}
		}
	})
}

func TestExtremeRecordsAreReadBack(t *testing.T) {
	for s, entries := range map[Schema][]entry{
		{}:                   {{}},
		{KeyWidth: Variable}: {{}, {Key: bytes.Repeat([]byte{1}, 3*blockSize)}},
		{KeyWidth: 1, ValueWidth: Variable}: {
			{[]byte{0}, make([]byte, bufferSize-HeaderSize-5)}, // the next length straddles the buffer's end
			{[]byte{1}, bytes.Repeat([]byte{7}, 2*bufferSize+1)},
			{[]byte{2}, nil},
		},
	} {
		if err := readBack(t, attach(t, write(t, s, entries)), entries); err != nil {
			t.Error(s, err)
		}
	}
}

func TestCollidingKeysAreFoundByBinarySearch(t *testing.T) {
	var entries []entry
	for i := uint64(0); len(entries) < 2*maxProbes*bucketSlots; i++ {
		if key := binary.BigEndian.AppendUint64(nil, i); Hash(key)>>56 == 0 {
			entries = append(entries, entry{key, bytes.Repeat(key, 2)})
		}
	}
	absent, entries := entries[0].Key, entries[1:]
	for _, s := range []Schema{{KeyWidth: 8, ValueWidth: 16}, {KeyWidth: Variable, ValueWidth: Variable}} {
		tab := attach(t, write(t, s, entries))
		if err := readBack(t, tab, entries); err != nil {
			t.Fatal(err)
		}
		if _, ok, err := tab.Get(absent, Hash(absent)); ok || err != nil {
			t.Errorf("Get of an absent key = %v, %v", ok, err)
		}
	}
}

func TestIndexIsTheSameInAnyWindows(t *testing.T) {
	w := NewWriter(io.Discard, Schema{KeyWidth: 4, ValueWidth: Variable})
	for i := range uint32(chunkRecords + 100) {
		if err := w.Add(binary.BigEndian.AppendUint32(nil, i), make([]byte, i%3)); err != nil {
			t.Fatal(err)
		}
	}
	w.footer.sizeIndex()
	var whole, pieces [][]byte
	w.index.build(&w.footer, minWindow, func(b []byte) { whole = append(whole, bytes.Clone(b)) })
	w.index.build(&w.footer, maxProbes, func(b []byte) { pieces = append(pieces, bytes.Clone(b)) })
	if len(whole) != 1 || len(pieces) < 2 || !bytes.Equal(whole[0], slices.Concat(pieces...)) {
		t.Errorf("the index in %d pieces differs from that in %d", len(pieces), len(whole))
	}
}

func TestLargeTableFindsItsKeys(t *testing.T) {
	n := sample[uint64](minWindow*bucketSlots*loadNum/loadDen+50_000, 2*chunkRecords+1) // two windows; three chunks
	var buf bytes.Buffer
	w := NewWriter(&buf, Schema{KeyWidth: 8, ValueWidth: 8})
	key := make([]byte, 8)
	for i := range n {
		binary.BigEndian.PutUint64(key, i)
		if err := w.Add(key, key); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := w.Finish(); err != nil {
		t.Fatal(err)
	}
	tab := attach(t, buf.Bytes())
	for i := uint64(0); i < n+1000; i += 17 {
		binary.BigEndian.PutUint64(key, i)
		if value, ok, err := tab.Get(key, Hash(key)); err != nil || ok != (i < n) || ok && !bytes.Equal(value, key) {
			t.Fatalf("Get(%d) = %x, %v, %v", i, value, ok, err)
		}
	}
	// Consecutive keys must spread as random ones do: hardly any is left out.
	free := 0
	for b := range tab.buckets {
		free += bytes.Count(tab.data[tab.index+b*tab.bucketSize:][:bucketSlots], []byte{0})
	}
	if missing := n - uint64(tab.buckets*bucketSlots-free); missing > n/10_000 {
		t.Errorf("%d of %d keys are not in the index", missing, n)
	}
}

func TestWriterKeepsLittleForEachRecord(t *testing.T) {
	const n = 200_000
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	w, key := NewWriter(io.Discard, Schema{KeyWidth: 8}), make([]byte, 8)
	for i := range uint64(n) {
		binary.BigEndian.PutUint64(key, i)
		if err := w.Add(key, nil); err != nil {
			t.Fatal(err)
		}
	}
	runtime.ReadMemStats(&after)
	if got, limit := after.TotalAlloc-before.TotalAlloc, uint64(6*n+8*bufferSize); got > limit {
		t.Errorf("allocated %d bytes, want at most %d", got, limit)
	}
}

func TestSizeOfFixedRecords(t *testing.T) {
	for stride := 1; stride <= 64; stride++ {
		for _, n := range []uint64{20_000, 65_537, 1e6, 1e7, 1e9} {
			f := footer{Schema: Schema{KeyWidth: stride}, count: n, recordBytes: n * uint64(stride)}
			f.sizeIndex()
			if ratio := float64(f.sections().end) / float64(f.recordBytes); ratio > 1.35 {
				t.Errorf("%d records of %d bytes take %.3f times their size", n, stride, ratio)
			}
		}
	}
}

func TestConcurrentReadersVerifyBlocks(t *testing.T) {
	entries := randomEntries(schemas[0], 3000)
	tab := attach(t, write(t, schemas[0], entries))
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for _, e := range entries {
				if value, _, err := tab.Get(e.Key, Hash(e.Key)); !bytes.Equal(value, e.Value) {
					t.Errorf("Get(%x) = %x, %v", e.Key, value, err)
				}
			}
		})
	}
	wg.Wait()
}

func TestGetDoesNotAllocate(t *testing.T) {
	eachSchema(t, func(t *testing.T, s Schema) {
		entries := randomEntries(s, 500)
		tab := attach(t, write(t, s, entries))
		if n := testing.AllocsPerRun(10, func() {
			var buf [256]byte
			key := append(buf[:0], entries[100].Key...)
			if _, ok, _ := tab.Get(key, Hash(key)); !ok {
				t.Fatal("not found")
			}
		}); n != 0 {
			t.Errorf("%v allocations", n)
		}
	})
}

func TestWriterRefusesBadEntries(t *testing.T) {
	for name, bad := range map[string]entry{
		"lower key":   {[]byte("a"), []byte("x")},
		"same key":    {[]byte("b"), []byte("x")},
		"wide key":    {[]byte("cc"), []byte("x")},
		"empty value": {[]byte("c"), nil},
	} {
		w := NewWriter(io.Discard, Schema{KeyWidth: 1, ValueWidth: 1})
		if err := w.Add([]byte("b"), []byte("x")); err != nil {
			t.Fatal(err)
		}
		err := w.Add(bad.Key, bad.Value)
		if _, final := w.Finish(); err == nil || !errors.Is(final, err) {
			t.Errorf("%s: Add: %v; Finish: %v", name, err, final)
		}
	}
}

// A fullWriter takes so many bytes and then fails.
type fullWriter int

var errFull = errors.New("full")

func (w *fullWriter) Write(p []byte) (int, error) {
	n := min(len(p), int(*w))
	*w -= fullWriter(n)
	if n < len(p) {
		return n, errFull
	}
	return n, nil
}

func TestWriterReportsWriteErrors(t *testing.T) {
	entries := randomEntries(schemas[0], 12_000)
	size := len(write(t, schemas[0], entries))
	for _, room := range []int{0, bufferSize + 1, size - 1} {
		out := fullWriter(room)
		w := NewWriter(&out, schemas[0])
		for _, e := range entries {
			_ = w.Add(e.Key, e.Value) // Finish must report it too
		}
		if n, err := w.Finish(); n != int64(room) || !errors.Is(err, errFull) {
			t.Errorf("with room for %d bytes, Finish() = %d, %v", room, n, err)
		}
	}
}

func TestHashIsPartOfTheFormat(t *testing.T) {
	got := map[int]uint64{}
	for _, n := range []int{0, 3, 7, 16, 17, 43} {
		got[n] = Hash([]byte("The quick brown fox jumps over the lazy dog")[:n])
	}
	want := map[int]uint64{
		0:  0x3e5e43d3bcf37f9b,
		3:  0xe3f443fb735b997b,
		7:  0x153c8cbf4e512610,
		16: 0xb5f08468365b261b,
		17: 0xbf99a295e85805f2,
		43: 0xeda7ccc270d2110c,
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}
