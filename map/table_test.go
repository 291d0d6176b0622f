package sortedmap

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"iter"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/google/go-cmp/cmp"

	"github.com/larder/larder/internal/check"
)

// numbers maps 0 to n-1 to their digits.
func numbers(n int) *Map[int, string] {
	m := new(Map[int, string])
	for i := range n {
		m.Set(i, strconv.Itoa(i))
	}
	return m
}

func marshal[K, V any](t testing.TB, m *Map[K, V]) []byte {
	t.Helper()
	data, err := m.MarshalBinary()
	check.OK(t, err)
	return data
}

func tableOf[K, V any](t *testing.T, m *Map[K, V]) *Table[K, V] {
	t.Helper()
	table, err := Attach[K, V](marshal(t, m))
	check.OK(t, err)
	return table
}

func entriesOf[K, V any](t *testing.T, seq iter.Seq2[Entry[K, V], error]) (entries []Entry[K, V]) {
	t.Helper()
	for e, err := range seq {
		check.OK(t, err)
		entries = append(entries, e)
	}
	return entries
}

func TestTableAnswersAsItsMap(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 3))
	for _, n := range []int{0, 1, 500} {
		var m Map[string, int]
		for i := range n {
			m.Set(randomText(rng), i)
		}
		table := tableOf(t, &m)
		if table.Len() != m.Len() {
			t.Errorf("Len() = %d, want %d", table.Len(), m.Len())
		}
		for range 60 {
			lo, hi := randomText(rng), randomText(rng)
			want, wantOK := m.Get(lo)
			if got, ok, err := table.Get(lo); got != want || ok != wantOK || err != nil {
				t.Fatalf("Get(%q) = %d, %v, %v; want %d, %v", lo, got, ok, err, want, wantOK)
			}
			if !slices.Equal(collect(m.From(lo)), entriesOf(t, table.From(lo))) ||
				!slices.Equal(collect(m.Range(lo, hi)), entriesOf(t, table.Range(lo, hi))) {
				t.Fatalf("From or Range of %q and %q differs", lo, hi)
			}
		}
	}
}

func TestSameEntriesGiveSameBytes(t *testing.T) {
	shuffled := new(Map[int, string])
	for _, i := range rand.New(rand.NewPCG(4, 4)).Perm(1200) {
		shuffled.Set(i, strconv.Itoa(i))
	}
	for k := range shuffled.From(1000) {
		shuffled.Delete(k)
	}
	if !bytes.Equal(marshal(t, shuffled), marshal(t, numbers(1000))) {
		t.Error("the bytes depend on the history of the Map")
	}
}

func TestReadFromReplacesEntries(t *testing.T) {
	var buf bytes.Buffer
	written, err := numbers(1000).WriteTo(&buf)
	if err != nil || written != int64(buf.Len()) {
		t.Fatalf("WriteTo = %d, %v; wrote %d", written, err, buf.Len())
	}
	m := numbers(2000)
	before := m.Clone()
	if read, err := m.ReadFrom(iotest.HalfReader(&buf)); read != written || err != nil {
		t.Fatalf("ReadFrom = %d, %v; want %d", read, err, written)
	}
	if diff := cmp.Diff(collect(numbers(1000).All()), collect(m.All())); diff != "" || before.Len() != 2000 {
		t.Error(before.Len(), diff)
	}
	if err := m.UnmarshalBinary(marshal(t, numbers(0))); err != nil || m.Len() != 0 {
		t.Errorf("%d entries after reading none: %v", m.Len(), err)
	}
	m.Set(1, "one")
	if m.Len() != 1 {
		t.Errorf("%d entries after setting one", m.Len())
	}
}

func TestIOErrorsReachTheCaller(t *testing.T) {
	broken := errors.New("broken")
	m := numbers(3)
	if _, err := m.ReadFrom(iotest.ErrReader(broken)); !errors.Is(err, broken) || m.Len() != 3 {
		t.Errorf("ReadFrom: %v, leaving %d entries", err, m.Len())
	}
	if n, err := m.ReadFrom(bytes.NewReader(make([]byte, 1000))); !errors.Is(err, ErrCorrupt) || n > 100 {
		t.Errorf("ReadFrom of something else = %d, %v", n, err)
	}
	r, w := io.Pipe()
	r.CloseWithError(broken)
	if n, err := m.WriteTo(w); n != 0 || !errors.Is(err, broken) {
		t.Errorf("WriteTo = %d, %v", n, err)
	}
}

func attachError[K, V any](data []byte) error {
	_, err := Attach[K, V](data)
	return err
}

func marshalError[K, V any](key K, value V) error {
	var m Map[K, V]
	m.Set(key, value)
	_, err := m.MarshalBinary()
	return err
}

func TestBadTypesAndDataAreRefused(t *testing.T) {
	type renamed int
	data := marshal(t, numbers(3))
	newer := binary.LittleEndian.AppendUint32([]byte("LMAP"), 2)
	newer = binary.LittleEndian.AppendUint32(newer, crc32.Checksum(newer, crc32.MakeTable(crc32.Castagnoli)))
	for name, test := range map[string]struct {
		got, want error
		text      string
	}{
		"renamed type":    {attachError[renamed, string](data), nil, ""},
		"other key":       {attachError[uint, string](data), ErrType, "uint to string"},
		"other value":     {attachError[int, []byte](data), ErrType, "sortedmap: attach"},
		"unsupported key": {attachError[*int, string](data), ErrType, "*int"},
		"no data":         {attachError[int, string](nil), ErrCorrupt, "header"},
		"newer version":   {attachError[int, string](newer), errors.ErrUnsupported, "version 2"},
		"func":            {marshalError(1, struct{ Run func() }{}), ErrType, "field Run"},
		"unexported":      {marshalError(1, place{}), ErrType, "field file"},
		"inside any":      {marshalError[string, any]("culprit", place{}), ErrType, `"culprit"`},
		"long key":        {marshalError(strings.Repeat("k", 64<<10+1), 0), ErrTooLarge, "65536 bytes"},
	} {
		if !errors.Is(test.got, test.want) || test.got != nil && !strings.Contains(test.got.Error(), test.text) {
			t.Errorf("%s: got %v, want %v with %q", name, test.got, test.want, test.text)
		}
	}
	if _, ok, err := tableOf(t, new(Map[string, int])).Get(strings.Repeat("k", 1<<20)); ok || err != nil {
		t.Errorf("Get of a key too long to be stored = %v, %v", ok, err)
	}
}

func TestDamageIsReported(t *testing.T) {
	const n = 700 // three blocks
	data, m := marshal(t, numbers(n)), numbers(1)
	for i := 0; i < len(data); i += 101 {
		damaged := bytes.Clone(data)
		damaged[i] ^= 0x10
		for _, bad := range [][]byte{damaged, data[:i]} {
			if err := m.UnmarshalBinary(bad); !errors.Is(err, ErrCorrupt) || m.Len() != 1 {
				t.Fatalf("damage at %d: UnmarshalBinary: %v, leaving %d entries", i, err, m.Len())
			}
		}
		table, err := Attach[int, string](damaged)
		if err != nil {
			continue
		}
		for k := 0; k < n; k += 7 {
			if v, ok, err := table.Get(k); ok == errors.Is(err, ErrCorrupt) || ok && v != strconv.Itoa(k) {
				t.Fatalf("damage at %d: Get(%d) = %q, %v, %v", i, k, v, ok, err)
			}
		}
		next, last := 0, error(nil)
		for e, err := range table.All() {
			if last != nil || err == nil && e != (Entry[int, string]{next, strconv.Itoa(next)}) {
				t.Fatalf("damage at %d: entry %d is %v, after the error %v", i, next, e, last)
			}
			next, last = next+1, err
		}
		if !errors.Is(last, ErrCorrupt) && next != n {
			t.Fatalf("damage at %d: All ended after %d entries with %v", i, next, last)
		}
	}
}

// FuzzAttach starts from valid data, where the checksums turn most changes away.
// The targets of the internal packages fuzz what lies behind them.
func FuzzAttach(f *testing.F) {
	f.Add(marshal(f, numbers(0)), 0)
	f.Add(marshal(f, numbers(40)), 7)
	f.Fuzz(func(t *testing.T, data []byte, key int) {
		var m Map[int, string]
		loadErr := m.UnmarshalBinary(data)
		table, err := Attach[int, string](data)
		if err != nil {
			if loadErr == nil {
				t.Fatalf("UnmarshalBinary accepts what Attach refuses: %v", err)
			}
			return
		}
		got, ok, err := table.Get(key)
		if want, wantOK := m.Get(key); loadErr == nil && (err != nil || got != want || ok != wantOK) {
			t.Fatalf("Get(%d) = %q, %v, %v; want %q, %v", key, got, ok, err, want, wantOK)
		}
	})
}
