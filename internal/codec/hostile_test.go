package codec

import (
	"bytes"
	"errors"
	"runtime"
	"strings"
	"testing"
	"time"
)

// refuses checks that data is refused as a V, in little memory.
func refuses[V any](t *testing.T, name, data string) {
	t.Helper()
	c, input := mustValue[V](t), []byte(data)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := c.Decode(input)
	runtime.ReadMemStats(&after)
	if !errors.Is(err, ErrCorrupt) {
		t.Errorf("%s: got %v, want ErrCorrupt", name, err)
	}
	if n := after.TotalAlloc - before.TotalAlloc; n > 1<<20 {
		t.Errorf("%s: allocated %d bytes", name, n)
	}
}

func TestMalformedValuesAreRefusedCheaply(t *testing.T) {
	const longest = "\xff\xff\xff\xff"
	refuses[[]int64](t, "array length", "\xdd"+longest)
	refuses[map[int]int](t, "map length", "\xdf"+longest)
	refuses[[]string](t, "string length", "\x91\xdb"+longest)
	refuses[any](t, "lengths that each fit", strings.Repeat("\xdc\x10\x00", 4000))
	refuses[[][1 << 16]byte](t, "short tokens for large elements", "\xdc\x10\x00"+strings.Repeat("\x00", 0x1000))
	refuses[[]map[int][1 << 16]byte](t, "empty maps of large elements", "\xdc\x10\x00"+strings.Repeat("\x80", 0xfff)+"\x00")
	refuses[any](t, "depth", strings.Repeat("\x91", 1<<20)+"\x00")
	refuses[map[any]any](t, "unhashable key", "\x81\x90\x01")
	refuses[streamed](t, "unhashable key, by the library", "\xc4\x03\x81\x90\x01")
	refuses[streamed](t, "length, by the library", "\xc4\x05\xdf"+longest)
	refuses[[]int8](t, "300 as an int8", "\x91\xcd\x01\x2c")
	refuses[[]uint](t, "-1 as a uint", "\x91\xff")
	refuses[[]int64](t, "2^64-1 as an int64", "\x91\xcf"+longest+longest)
	refuses[[]int](t, "nil as an int", "\x91\xc0")
	refuses[[]int](t, "trailing bytes", "\x90\x00")
	refuses[[]int](t, "nothing", "")
	refuses[any](t, "unused code", "\xc1")
	refuses[any](t, "unknown type", "\x92\xd4\x02x\x01")
	refuses[any](t, "huge array type", "\x92\xc7\x12\x02[65535][65535]int8\x01")
	refuses[any](t, "incomparable key type", "\x92\xc7\x0d\x02map[[]int]int\x80")
	refuses[time.Time](t, "short zoned time", "\xd6\x01"+longest)
	refuses[link](t, "missing field", "\x91\x01")
	refuses[time.Time](t, "another extension", "\xd6\x07"+longest)
	refuses[time.Time](t, "nanoseconds", "\xd7\xff"+longest+longest)
	refuses[bool](t, "2 as a bool", "\x02")
	refuses[uint32](t, "short plain data", "\x00\x00\x00")
	refuses[uint32](t, "long plain data", "\x00\x00\x00\x00\x00")
}

// FuzzValue checks that whatever is accepted is a value that can be stored again.
func FuzzValue(f *testing.F) {
	type value struct {
		Document document
		Points   []point
		When     time.Time
		Dynamic  any
		Keys     map[any]selfish
		Own      []several
	}
	c := mustValue[value](f)
	f.Add(encode(f, value{}))
	f.Add(encode(f, value{
		document{Names: []string{"a"}, Index: map[string][]int{"k": {-200}}, Chain: chain(2), Twice: new(new(1))},
		[]point{{x: 1}}, time.Unix(1, 1), map[string]any{"a": []any{1, 0.5}, "b": map[int][]*time.Time{1: {new(time.Unix(1, 1).In(time.FixedZone("X", 60)))}}}, map[any]selfish{true: {}},
		[]several{{[]string{"tag"}, 1}},
	}))
	f.Fuzz(func(t *testing.T, data []byte) {
		v, err := c.Decode(data)
		if err != nil {
			if !errors.Is(err, ErrCorrupt) {
				t.Fatal(err)
			}
			return
		}
		first, err := c.Append(nil, v)
		if errors.Is(err, ErrType) {
			return // two NaNs as keys of a map
		}
		if second := encode(t, reread(t, v)); err != nil || !bytes.Equal(first, second) {
			t.Fatalf("%x (%v) reads back as %x", first, err, second)
		}
	})
}
