package codec

import (
	"bytes"
	"cmp"
	"errors"
	"math"
	"math/big"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/larder/larder/internal/check"
)

func mustKey[K any](t testing.TB) *Key[K] {
	t.Helper()
	c, err := NewKey[K]()
	check.OK(t, err)
	return c
}

// checkOrder holds every form of K's encoding against compare.
func checkOrder[K any](t *testing.T, name string, gen *rapid.Generator[K], compare func(a, b K) int) {
	c := mustKey[K](t).Sorted()
	t.Run(name, rapid.MakeCheck(func(t *rapid.T) {
		keys := rapid.SliceOfN(gen, 2, 8).Draw(t, "keys")
		encoded := make([][]byte, len(keys))
		for i, key := range keys {
			data, err := c.Append([]byte("prefix"), key)
			data, kept := bytes.CutPrefix(data, []byte("prefix"))
			if err != nil || !kept || c.Width() != Variable && c.Width() != len(data) {
				t.Fatalf("Append(%v) = %x, %v; width %d", key, data, err, c.Width())
			}
			encoded[i] = bytes.Clone(data)
			if view, err := c.View(nil, &key); err != nil || !bytes.Equal(view, data) {
				t.Fatalf("View(%v) = %x, %v; want %x", key, view, err, data)
			}
			if s, err := c.String(key); err != nil || s != string(data) {
				t.Fatalf("String(%v) = %x, %v; want %x", key, s, err, data)
			}
			back, err := c.Decode(data)
			for j := range data {
				data[j]++ // the key must not be watching
			}
			if err != nil || compare(back, key) != 0 {
				t.Fatalf("%v reads back as %v, %v", key, back, err)
			}
		}
		for i, a := range keys {
			for j, b := range keys {
				if got, want := bytes.Compare(encoded[i], encoded[j]), compare(a, b); got != want {
					t.Fatalf("%v and %v compare as %d, want %d", a, b, got, want)
				}
				checkInMemory(t, c, a, b, compare)
			}
		}
	}))
}

// checkInMemory holds the forms in which a tree keeps a and b against compare.
func checkInMemory[K any](t *rapid.T, c *Key[K], a, b K, compare func(a, b K) int) {
	order, back := compare(a, b), a
	switch c.Kind() {
	case Integer:
		order, back = cmp.Compare(c.IntegerWord(a), c.IntegerWord(b)), c.Integer(c.IntegerWord(a))
	case Float:
		order, back = cmp.Compare(c.FloatWord(a), c.FloatWord(b)), c.Float(c.FloatWord(a))
	case String:
		order, back = cmp.Compare(c.Text(a), c.Text(b)), check.Must(c.FromString(c.Text(a)))
	case Plain:
		order, back = c.Compare(&a, &b), c.Canonical(c.BorrowPlain(nil, &a))
	}
	if order != compare(a, b) || compare(back, a) != 0 {
		t.Fatalf("in memory, %v and %v compare as %d, and the first reads back as %v", a, b, order, back)
	}
}

func floats[F float32 | float64](rest *rapid.Generator[F]) *rapid.Generator[F] {
	var special []F
	for _, f := range []float64{0, math.NaN(), math.Inf(1), math.SmallestNonzeroFloat32, math.SmallestNonzeroFloat64} {
		special = append(special, F(f), F(math.Copysign(f, -1)))
	}
	return rapid.OneOf(rest, rapid.SampledFrom(special))
}

// Strings come from the bytes that escaping treats specially, so that they tie often.
var (
	someBytes   = rapid.SliceOfN(rapid.SampledFrom([]byte{0, 1, 'a', 0xff}), 0, 3)
	someStrings = rapid.Map(someBytes, func(b []byte) string { return string(b) })
	someTimes   = rapid.Custom(func(t *rapid.T) time.Time {
		zone := time.FixedZone("", rapid.IntRange(-12, 12).Draw(t, "zone")*3600)
		return time.Unix(rapid.Int64Range(-1<<50, 1<<50).Draw(t, "sec"), rapid.Int64Range(0, 1e9-1).Draw(t, "nsec")).In(zone)
	})
	someAddrs = rapid.Custom(func(t *rapid.T) netip.Addr {
		host := rapid.ByteMax(2).Draw(t, "host")
		v4, v6 := netip.AddrFrom4([4]byte{10, 0, 0, host}), netip.AddrFrom16([16]byte{0: host, 15: 1})
		return rapid.SampledFrom([]netip.Addr{v4, v6, {}, netip.AddrFrom16(v4.As16()), v6.WithZone("a"), v6.WithZone("b")}).Draw(t, "form")
	})
	someInts = rapid.Custom(func(t *rapid.T) *big.Int {
		n := big.NewInt(rapid.Int64Range(-300, 300).Draw(t, "n"))
		return n.Lsh(n, 8*rapid.UintMax(10).Draw(t, "bytes"))
	})
)

type flatKey struct {
	name  string
	small int8
	_     int32
	pair  [2]string
	none  struct{}
	blob  []byte
	when  time.Time `msgpack:"-"`
}

type hostKey struct {
	netip.Addr // its MarshalBinary must not stand for the whole
	ports      []uint16
	names      [1][]string
}

type treeKey []treeKey

func (a treeKey) compare(b treeKey) int { return slices.CompareFunc(a, b, treeKey.compare) }

func trees(depth int) *rapid.Generator[treeKey] {
	if depth == 0 {
		return rapid.Just(treeKey{})
	}
	return rapid.Map(rapid.SliceOfN(trees(depth-1), 0, 2), func(k []treeKey) treeKey { return k })
}

func TestEncodingsSortAsTheirKeys(t *testing.T) {
	checkOrder(t, "bool", rapid.Bool(), func(a, b bool) int { return rank(a) - rank(b) })
	checkOrder(t, "int", rapid.Int(), cmp.Compare)
	checkOrder(t, "int8", rapid.Int8(), cmp.Compare)
	checkOrder(t, "int16", rapid.Int16(), cmp.Compare)
	checkOrder(t, "int32", rapid.Int32(), cmp.Compare)
	checkOrder(t, "int64", rapid.Int64(), cmp.Compare)
	checkOrder(t, "uint", rapid.Uint(), cmp.Compare)
	checkOrder(t, "uint8", rapid.Uint8(), cmp.Compare)
	checkOrder(t, "uint64", rapid.Uint64(), cmp.Compare)
	checkOrder(t, "float32", floats(rapid.Float32()), cmp.Compare)
	checkOrder(t, "float64", floats(rapid.Float64()), cmp.Compare)
	checkOrder(t, "string", someStrings, cmp.Compare)
	checkOrder(t, "bytes", someBytes, bytes.Compare)
	checkOrder(t, "time", someTimes, time.Time.Compare)
	checkOrder(t, "addr", someAddrs, netip.Addr.Compare)
	checkOrder(t, "byte array", rapid.Make[[3]byte](), func(a, b [3]byte) int { return bytes.Compare(a[:], b[:]) })
	checkOrder(t, "array", rapid.Make[[3]int](), func(a, b [3]int) int { return slices.Compare(a[:], b[:]) })
	checkOrder(t, "strings", rapid.SliceOfN(someStrings, 0, 3), slices.Compare)
	checkOrder(t, "floats", rapid.SliceOfN(floats(rapid.Float64()), 0, 3), slices.Compare)
	checkOrder(t, "recursive", trees(3), treeKey.compare)
	checkOrder(t, "flat struct", rapid.Custom(func(t *rapid.T) flatKey {
		return flatKey{
			name: someStrings.Draw(t, "name"), small: rapid.Int8Range(-1, 0).Draw(t, "small"), none: struct{}{},
			pair: [2]string{"", someStrings.Draw(t, "pair")}, blob: someBytes.Draw(t, "blob"), when: someTimes.Draw(t, "when"),
		}
	}), func(a, b flatKey) int {
		return cmp.Or(cmp.Compare(a.name, b.name), cmp.Compare(a.small, b.small),
			slices.Compare(a.pair[:], b.pair[:]), bytes.Compare(a.blob, b.blob), a.when.Compare(b.when))
	})
	checkOrder(t, "struct", rapid.Custom(func(t *rapid.T) hostKey {
		ports := rapid.SliceOfN(rapid.Uint16Max(1), 0, 2).Draw(t, "ports")
		return hostKey{someAddrs.Draw(t, "addr"), ports, [1][]string{{someStrings.Draw(t, "name")}}}
	}), func(a, b hostKey) int {
		return cmp.Or(a.Compare(b.Addr), slices.Compare(a.ports, b.ports), slices.Compare(a.names[0], b.names[0]))
	})
	checkOrder(t, "pointer to a marshaler", rapid.SampledFrom([]*url.URL{nil, {Path: "/a"}, {Path: "/a"}, {Path: "/b"}}),
		func(a, b *url.URL) int {
			if a == nil || b == nil {
				return rank(a != nil) - rank(b != nil)
			}
			return cmp.Compare(a.Path, b.Path)
		})
}

func TestStandardTypesSortAsTheyCompare(t *testing.T) {
	checkOrder(t, "AddrPort", rapid.Custom(func(t *rapid.T) netip.AddrPort {
		return netip.AddrPortFrom(someAddrs.Draw(t, "addr"), rapid.Uint16().Draw(t, "port"))
	}), netip.AddrPort.Compare)
	checkOrder(t, "Prefix", rapid.Custom(func(t *rapid.T) netip.Prefix {
		return netip.PrefixFrom(someAddrs.Draw(t, "addr"), rapid.IntRange(-1, 129).Draw(t, "bits"))
	}), netip.Prefix.Compare)
	checkOrder(t, "Int", someInts, (*big.Int).Cmp)
	checkOrder(t, "Rat", rapid.Custom(func(t *rapid.T) *big.Rat {
		denom := someInts.Draw(t, "denom")
		if denom.Sign() == 0 {
			return new(big.Rat)
		}
		return new(big.Rat).SetFrac(someInts.Draw(t, "num"), denom)
	}), (*big.Rat).Cmp)
	checkOrder(t, "Float", rapid.Custom(func(t *rapid.T) *big.Float {
		f := big.NewFloat(floats(rapid.Float64()).Filter(func(f float64) bool { return !math.IsNaN(f) }).Draw(t, "f"))
		f.SetPrec(rapid.UintRange(1, 200).Draw(t, "prec"))
		return f.Quo(f, big.NewFloat(rapid.SampledFrom([]float64{1, 3, 0x1p900}).Draw(t, "divisor")))
	}), (*big.Float).Cmp)

	type amount big.Int
	checkOrder(t, "defined as an Int", rapid.Map(someInts, func(n *big.Int) amount { return amount(*n) }),
		func(a, b amount) int { return (*big.Int)(&a).Cmp((*big.Int)(&b)) })
	checkOrder(t, "pointer to a time", rapid.Ptr(someTimes, true), func(a, b *time.Time) int {
		if a == nil || b == nil {
			return rank(a != nil) - rank(b != nil)
		}
		return a.Compare(*b)
	})

	type plain struct {
		when  time.Time
		score float32
		ids   [2]int64
		hash  [2]byte
	}
	checkOrder(t, "plain struct", rapid.Custom(func(t *rapid.T) plain {
		small := rapid.Int64Range(-1, 1)
		return plain{
			time.Unix(small.Draw(t, "sec"), 0), floats(rapid.Just[float32](1)).Draw(t, "score"),
			[2]int64{small.Draw(t, "a"), small.Draw(t, "b")}, [2]byte{0, rapid.Byte().Draw(t, "hash")},
		}
	}), func(a, b plain) int {
		return cmp.Or(a.when.Compare(b.when), cmp.Compare(a.score, b.score),
			slices.Compare(a.ids[:], b.ids[:]), bytes.Compare(a.hash[:], b.hash[:]))
	})
}

// FuzzStandardKey checks that decoding never panics, and gives keys that can be stored again.
func FuzzStandardKey(f *testing.F) {
	type key struct {
		Prefix netip.Prefix
		Int    *big.Int
		Rat    *big.Rat
		Float  *big.Float
		URL    url.URL
	}
	c := mustKey[key](f).Sorted()
	f.Add(check.Must(c.Append(nil, key{
		netip.MustParsePrefix("10.0.0.0/8"), big.NewInt(-300), big.NewRat(-22, 7), big.NewFloat(-0.1), url.URL{User: url.User("u")},
	})))
	f.Fuzz(func(t *testing.T, data []byte) {
		k, err := c.Decode(data)
		if err != nil {
			check.Is(t, err, ErrCorrupt)
			return
		}
		first := check.Must(c.Append(nil, k))
		check.Equal(t, "the encoding", check.Must(c.Append(nil, check.Must(c.Decode(first)))), first)
	})
}

func rank(b bool) int {
	if b {
		return 1
	}
	return 0
}

func keyError[K any]() error {
	_, err := NewKey[K]()
	return err
}

func TestUnorderedKeyTypesAreRefused(t *testing.T) {
	type inner struct{ Next *int }
	for want, err := range map[string]error{
		"*int":             keyError[*int](),
		"interface {}":     keyError[any](),
		"complex128":       keyError[complex128](),
		"map[int]int":      keyError[[]map[int]int](),
		"field Outer.Next": keyError[struct{ Outer []inner }](),
		"field F": keyError[struct {
			F func() `msgpack:"-"`
		}](),
	} {
		if !errors.Is(err, ErrType) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want ErrType naming %s", err, want)
		}
	}
}

func appendKeyError[K any](t *testing.T, key K) error {
	t.Helper()
	dst, err := mustKey[K](t).Append([]byte("kept"), key)
	if err != nil && string(dst) != "kept" {
		t.Errorf("a failed Append returned %d bytes", len(dst))
	}
	return err
}

func TestKeysBeyondTheLimitsAreRefused(t *testing.T) {
	longest := strings.Repeat("k", MaxKeySize)
	if err := appendKeyError(t, longest); err != nil {
		t.Error(err)
	}
	cycle := make(treeKey, 2)
	cycle[0], cycle[1] = cycle, cycle
	for name, err := range map[string]error{
		"string": appendKeyError(t, longest+"k"),
		"struct": appendKeyError(t, flatKey{name: longest}),
		"slice":  appendKeyError(t, make([]struct{}, math.MaxInt32)),
		"cycle":  appendKeyError(t, cycle),
	} {
		if !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s: got %v, want ErrTooLarge", name, err)
		}
	}
	if err := appendKeyError(t, []selfish{{fail: true}}); !errors.Is(err, errSelfish) {
		t.Errorf("got %v, want the error of MarshalBinary", err)
	}
	deep := slices.Concat(bytes.Repeat([]byte{markMore}, MaxDepth+1), make([]byte, MaxDepth+2))
	if _, err := mustKey[treeKey](t).Decode(deep); !errors.Is(err, ErrCorrupt) {
		t.Errorf("Decode of deep nesting: %v", err)
	}
}

func TestIntIsWideEverywhere(t *testing.T) {
	data, _ := mustKey[int64](t).Append(nil, -1<<40)
	got, err := mustKey[int](t).Decode(data)
	if narrow := math.MaxInt == math.MaxInt32; narrow != errors.Is(err, ErrCorrupt) || !narrow && int64(got) != -1<<40 {
		t.Errorf("got %d, %v", got, err)
	}
}

func keyAllocs[K any](t *testing.T, key K) float64 {
	c := mustKey[K](t)
	return testing.AllocsPerRun(10, func() {
		var buf [128]byte
		local := key
		_, err := c.Append(buf[:0], local)
		if _, err2 := c.View(buf[:], &local); err != nil || err2 != nil {
			t.Fatal(err, err2)
		}
	})
}

func TestEncodingKeysDoesNotAllocate(t *testing.T) {
	for name, n := range map[string]float64{
		"int":    keyAllocs(t, 1000),
		"array":  keyAllocs(t, [20]byte{}),
		"string": keyAllocs(t, "some/path"),
		"struct": keyAllocs(t, flatKey{name: "name", blob: []byte{0}}),
	} {
		if n != 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
	}
}

// FuzzKey checks that a key has one encoding only, or it could be stored twice.
func FuzzKey(f *testing.F) {
	type key struct {
		Flat  flatKey
		Tree  treeKey
		Flags []bool
		Float float32
	}
	c := mustKey[key](f)
	for _, k := range []key{{}, {flatKey{name: "a\x00"}, treeKey{{{}}, {}}, []bool{true}, float32(math.NaN())}} {
		data, _ := c.Append(nil, k)
		f.Add(data)
		f.Add(data[1:])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		k, err := c.Decode(data)
		if errors.Is(err, ErrCorrupt) {
			return
		}
		if again, err2 := c.Append(nil, k); err != nil || err2 != nil || !bytes.Equal(again, data) {
			t.Fatalf("%x reads as %v (%v), which encodes as %x (%v)", data, k, err, again, err2)
		}
	})
}
