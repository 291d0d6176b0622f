package codec

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/vmihailenco/msgpack/v5"
	"pgregory.net/rapid"

	"github.com/larder/larder/internal/check"
)

func mustValue[V any](t testing.TB) *Value[V] {
	t.Helper()
	c, err := NewValue[V]()
	check.OK(t, err)
	return c
}

func encode[V any](t testing.TB, v V) []byte {
	t.Helper()
	data, err := mustValue[V](t).Append(nil, v)
	check.OK(t, err)
	return data
}

// reread stores v and reads it back, and then spoils the bytes that it came from.
func reread[V any](t testing.TB, v V) V {
	t.Helper()
	c, data := mustValue[V](t), encode(t, v)
	if c.Width() != Variable && c.Width() != len(data) {
		t.Fatalf("%d bytes, but Width() = %d", len(data), c.Width())
	}
	got, err := c.Decode(data)
	if err != nil {
		t.Fatalf("Decode(%x): %v", data, err)
	}
	for i := range data {
		data[i]++
	}
	return got
}

var allFields = cmp.Exporter(func(reflect.Type) bool { return true })

func readsAs[V any](t testing.TB, v, want V) {
	t.Helper()
	if diff := cmp.Diff(want, reread(t, v), allFields); diff != "" {
		t.Errorf("%T (-want +got):\n%s", v, diff)
	}
}

func roundTrip[V any](t testing.TB, v V) {
	t.Helper()
	readsAs(t, v, v)
}

type point struct {
	x, y int
	_    [3]byte
	on   bool
	z    [2]complex64
}

type base struct{ ID string }

type link struct {
	N    int8
	Next *link
}

// selfish encodes itself, and keeps the bytes that it is given.
type selfish struct {
	data []byte
	fail bool
}

var errSelfish = errors.New("will not")

func (s selfish) MarshalBinary() ([]byte, error) {
	if s.fail {
		return nil, errSelfish
	}
	return s.data, nil
}

func (s *selfish) UnmarshalBinary(data []byte) error {
	s.data = data
	return nil
}

// streamed leaves its work to the library's own decoder.
type streamed struct{ m map[any]any }

func (s *streamed) EncodeMsgpack(e *msgpack.Encoder) error { return e.Encode(s.m) }
func (s *streamed) DecodeMsgpack(d *msgpack.Decoder) error { return d.Decode(&s.m) }

// lossy has a text form that does not hold all of it.
type lossy int

func (lossy) MarshalText() ([]byte, error) { return []byte("unknown"), nil }
func (*lossy) UnmarshalText([]byte) error  { return nil }

type document struct {
	base
	Flag    bool
	Small   int8
	Count   uint64
	Ratio   float32
	Score   float64
	Blob    []byte
	Names   []string
	Pair    [2]string
	Digest  [4]byte
	Index   map[string][]int
	ByPair  map[[2]int8]*string
	Chain   *link
	Twice   **int
	ToSlice *[]string
}

func TestRandomValuesReadBack(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		d := rapid.Make[struct {
			Flag   bool
			Small  int8
			Count  uint64
			Ratio  float32
			Blob   []byte
			Names  []string
			Index  map[string][]int
			ByPair map[[2]int8]*string
			Twice  **int
			Wide   map[int16][2][]float64
		}]().Draw(rt, "value")
		if got := reread(t, d); !cmp.Equal(d, got) {
			rt.Fatal(cmp.Diff(d, got))
		}
	})
}

func TestValuesReadBack(t *testing.T) {
	roundTrip(t, math.MinInt)
	roundTrip(t, uint(math.MaxUint))
	roundTrip(t, struct{}{})
	roundTrip(t, "text\x00\xff")
	roundTrip(t, []byte{1, 2})
	roundTrip(t, point{x: -1, y: 2, on: true, z: [2]complex64{1i, 2}})
	roundTrip(t, []point{{x: 1}, {y: 1}})
	roundTrip(t, make([]struct{}, 3))
	roundTrip(t, document{})
	roundTrip(t, document{base: base{"id"}, Names: []string{}, Pair: [2]string{"a", "b"}, Chain: &link{1, &link{}},
		Twice: new((*int)(nil)), ToSlice: new([]string(nil))})
	roundTrip(t, new(any(nil)))
	roundTrip(t, []selfish{{data: []byte("one")}, {data: []byte("two")}})
	roundTrip(t, streamed{map[any]any{"k": "v"}})
	roundTrip(t, lossy(7))
	roundTrip(t, map[any]bool{"a": true, int64(1): true, nil: false})
	roundTrip(t, []byte(nil))
	roundTrip(t, any(map[string]any{"list": []any{nil, true, "s", 1.5, map[string]any{}}}))
	for _, when := range []time.Time{{}, time.Unix(1, 0), time.Unix(1<<33, 999_999_999), time.Unix(-1, 1), time.Now()} {
		roundTrip(t, when)
	}
	if got := reread(t, math.Copysign(0, -1)); !math.Signbit(got) {
		t.Error("-0 lost its sign")
	}
}

func TestValuesDifferOnlyAsDocumented(t *testing.T) {
	readsAs(t, []any{1, int8(-2), uint8(3), float32(0.5)}, []any{int64(1), int64(-2), uint64(3), 0.5})
	type optedOut struct {
		N    int
		Done chan int `msgpack:"-"`
	}
	readsAs(t, optedOut{1, make(chan int)}, optedOut{N: 1})
}

func valueError[V any]() error {
	_, err := NewValue[V]()
	return err
}

func TestLossyValueTypesAreRefused(t *testing.T) {
	type secretive struct {
		Name   string
		secret int
	}
	_ = secretive{}.secret
	type stamped struct {
		time.Time
		F func()
	}
	type ownKey struct{ Seen *map[ownKey]int }
	for want, err := range map[string]error{
		"func()":                     valueError[func()](),
		"C holds the type chan int":  valueError[struct{ C []chan int }](),
		"field In.secret is unexpor": valueError[map[int]struct{ In *secretive }](),
		"R holds the type io.Reader": valueError[struct{ R io.Reader }](),
		"field link is unexported":   valueError[struct{ *link }](),
		"an embedded field has one":  valueError[stamped](),
		"compared by address":        valueError[map[struct{ P [1]*int }]int](),
		"field Seen holds a map":     valueError[ownKey](),
	} {
		if !errors.Is(err, ErrType) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want ErrType with %q", err, want)
		}
	}
}

func appendValueError[V any](t *testing.T, v V) error {
	t.Helper()
	dst, err := mustValue[V](t).Append([]byte("kept"), v)
	if err != nil && string(dst) != "kept" {
		t.Errorf("a failed Append returned %d bytes", len(dst))
	}
	return err
}

// tinyZoneFile describes one zone, "X", with no transitions.
var tinyZoneFile = []byte("TZif" + strings.Repeat("\x00", 32) + "\x00\x00\x00\x01\x00\x00\x00\x02" + "\x00\x00\x0e\x10\x00\x00X\x00")

func TestATimeInAnUnknownLocationKeepsItsClock(t *testing.T) {
	when := time.Unix(0, 0).In(check.Must(time.LoadLocationFromTZData("Nowhere", tinyZoneFile)))
	check.Equal(t, "the time", reread(t, when).String(), "1970-01-01 01:00:00 +0100 X")
}

func TestALockThatWasStoredHeldReadsBackFree(t *testing.T) {
	c := mustValue[*struct{ sync.Mutex }](t)
	got := check.Must(c.Decode([]byte("\xc4\x08\x80\x00\x00\x01\x00\x00\x00\x00")))
	check.Equal(t, "TryLock", got.TryLock(), true)
}

func chain(n int) (l *link) {
	for range n {
		l = &link{Next: l}
	}
	return l
}

func TestUnencodableValuesAreRefused(t *testing.T) {
	type pointer *pointer
	var loop pointer
	loop = &loop
	ring := &link{}
	ring.Next = ring
	object := map[string]any{}
	object["self"] = object
	huge := make([]byte, MaxValueSize+1) // never touched
	for name, test := range map[string]struct{ got, want error }{
		"struct in any":    {appendValueError(t, []any{point{}}), ErrType},
		"named in any":     {appendValueError(t, any(lossy(1))), ErrType},
		"points in any":    {appendValueError(t, any([]point{})), ErrType},
		"address as key":   {appendValueError(t, map[any]int{new(1): 1}), ErrType},
		"unknown location": {appendValueError(t, check.Must(time.LoadLocationFromTZData("Nowhere", tinyZoneFile))), ErrType},
		"merging keys":     {appendValueError(t, map[any]int{1: 1, int8(1): 2}), ErrType},
		"marshaler":        {appendValueError(t, []selfish{{fail: true}}), errSelfish},
		"pointer cycle":    {appendValueError(t, loop), ErrTooLarge},
		"struct cycle":     {appendValueError(t, ring), ErrTooLarge},
		"map cycle":        {appendValueError(t, object), ErrTooLarge},
		"deepest":          {appendValueError(t, chain(MaxDepth)), nil},
		"too deep":         {appendValueError(t, chain(MaxDepth+1)), ErrTooLarge},
		"raw size":         {appendValueError(t, huge), ErrTooLarge},
		"nested size":      {appendValueError(t, [][]byte{huge}), ErrTooLarge},
		"many elements":    {appendValueError(t, make([]struct{}, math.MaxInt32)), ErrTooLarge},
	} {
		if !errors.Is(test.got, test.want) {
			t.Errorf("%s: got %v, want %v", name, test.got, test.want)
		}
	}
	reread(t, chain(MaxDepth)) // what can be written can be read
}

func TestEqualMapsEncodeEqually(t *testing.T) {
	typed, dynamic := map[string]int{}, map[string]any{}
	for i := range 50 {
		typed[fmt.Sprint(i)], dynamic[fmt.Sprint(i)] = i, i
	}
	for range 5 {
		if !bytes.Equal(encode(t, typed), encode(t, typed)) || !bytes.Equal(encode(t, any(dynamic)), encode(t, any(dynamic))) {
			t.Fatal("two encodings of one map differ")
		}
	}
}

func TestTheLibraryReadsOurMessagePack(t *testing.T) {
	type record struct {
		Name  string
		Sizes map[string]int
		When  time.Time
		Next  *link
	}
	want, got := record{"n", map[string]int{"a": -300}, time.Unix(9, 9).UTC(), chain(2)}, record{}
	if err := msgpack.Unmarshal(encode(t, want), &got); err != nil || !cmp.Equal(want, got) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestPlainValuesDoNotAllocate(t *testing.T) {
	points, texts := mustValue[point](t), mustValue[string](t)
	if n := testing.AllocsPerRun(10, func() {
		var buf [64]byte
		data, _ := points.Append(buf[:0], point{x: 1})
		if p, err := points.Decode(data); p.x != 1 {
			t.Fatal(err)
		}
		if _, err := texts.Append(buf[:0], "text"); err != nil {
			t.Fatal(err)
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
