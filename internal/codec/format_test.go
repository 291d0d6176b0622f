package codec

import (
	"encoding/hex"
	"math"
	"math/big"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
)

// These tests pin what docs/formats/map.md says. Files on disk depend on it.

func keyHex[K any](t *testing.T, key K) string {
	data, err := mustKey[K](t).Append(nil, key)
	check.OK(t, err)
	return hex.EncodeToString(data)
}

func valueHex[V any](t *testing.T, v V) string { return hex.EncodeToString(encode(t, v)) }

func TestEncodingsMatchTheFormatPage(t *testing.T) {
	type small struct {
		A int16
		B bool
	}
	for i, test := range [][2]string{
		{keyHex(t, -1), "7fffffffffffffff"},
		{keyHex(t, uint16(258)), "0102"},
		{keyHex(t, float32(1)), "bf800000"},
		{keyHex(t, float32(-1)), "407fffff"},
		{keyHex(t, math.NaN()), "0000000000000000"},
		{keyHex(t, "a\x00"), "6100"},
		{keyHex(t, []string{"a\x00"}), "016100ff000000"},
		{keyHex(t, time.Unix(1, 2)), "800000000000000100000002"},
		{keyHex(t, netip.AddrFrom4([4]byte{10, 0, 1, 2})), "0a00ff01020000"},
		{valueHex(t, small{1, true}), "800101"},
		{valueHex(t, float32(-1)), "bf800000"},
		{valueHex(t, "a"), "61"},
		{valueHex(t, []small{{1, true}}), "91c403800101"},
		{valueHex(t, link{N: -1}), "92ffc0"},
		{valueHex(t, map[string]uint{"b": 200, "a": 1}), "82a16101a162ccc8"},
		{valueHex(t, time.Unix(1, 0).UTC()), "d6ff00000001"},
		{valueHex(t, time.Unix(1, 0).In(time.FixedZone("X", 60))), "d80180000000000000010000000078580000"},
		{valueHex(t, any([]int8{1})), "92c706025b5d696e74389101"},
		{keyHex(t, big.NewInt(-258)), "017ffffffffffffffefefd0000"},
		{valueHex(t, any(1)), "d30000000000000001"},
	} {
		if test[0] != test[1] {
			t.Errorf("%d: got %s, want %s", i, test[0], test[1])
		}
	}
}

func description[T any](t *testing.T, r role) string {
	p, err := newPlanner(r, editionExact).root(reflect.TypeFor[T]())
	check.OK(t, err)
	return string(describe(p, r))
}

func TestDescriptionsMatchTheFormatPage(t *testing.T) {
	for _, test := range [][2]string{
		{description[[20]byte](t, asKey), "key [20]uint8"},
		{description[treeKey](t, asKey), "key #0=[]#0"},
		{description[netip.Addr](t, asKey), "key binary(net/netip.Addr)@0={}"},
		{description[time.Duration](t, asValue), "value int64"},
		{description[point](t, asValue), "value {x int;y int;on bool;z [2]complex64;}"},
		{description[link](t, asValue), "value #0={N int8;Next *#0;}"},
		{description[map[time.Time][]any](t, asValue), "value map[time][]any"},
		{description[[]byte](t, asValue), "value []uint8"},
	} {
		if test[0] != test[1] {
			t.Errorf("got %q, want %q", test[0], test[1])
		}
	}
	both := Combine(mustKey[[20]byte](t).Fingerprint(), mustValue[uint32](t).Fingerprint())
	if got, want := hex.EncodeToString(both[:]), "a5541d2b0523e5d9bbb930397578c2e6"; got != want {
		t.Errorf("fingerprint %s, want %s", got, want)
	}
}

func TestChangedTypesHaveOtherFingerprints(t *testing.T) {
	seen := map[Fingerprint]int{}
	for i, f := range []Fingerprint{
		mustValue[struct{ A, B int32 }](t).Fingerprint(),
		mustKey[struct{ A, B int32 }](t).Fingerprint(),
		mustValue[struct{ B, A int32 }](t).Fingerprint(),
		mustValue[struct{ A, C int32 }](t).Fingerprint(),
		mustValue[struct{ A, B uint32 }](t).Fingerprint(),
		mustValue[struct{ A, B float32 }](t).Fingerprint(),
		mustValue[struct{ A struct{ A, B int32 } }](t).Fingerprint(),
		mustValue[[2]int32](t).Fingerprint(),
		mustValue[int64](t).Fingerprint(),
		mustValue[selfish](t).Fingerprint(),
		mustValue[netip.Addr](t).Fingerprint(),
	} {
		if j, ok := seen[f]; ok {
			t.Errorf("types %d and %d share a fingerprint", j, i)
		}
		seen[f] = i
	}
}
