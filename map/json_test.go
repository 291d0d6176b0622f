package sortedmap_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/big"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/larder/larder/internal/check"
	sortedmap "github.com/larder/larder/map"
)

// shouted is a string that encoding/json writes as it is, but reads through its method.
type shouted string

func (shouted) MarshalText() ([]byte, error) { return []byte("unused"), nil }

func (s *shouted) UnmarshalText(text []byte) error {
	*s = shouted(strings.ToUpper(string(text)))
	return nil
}

// checkJSON checks that a Map is written as want, and is read as a built-in map is.
func checkJSON[K comparable, V any](t *testing.T, entries map[K]V, want string) {
	t.Helper()
	type document struct{ M sortedmap.Map[K, V] }
	var in, out document
	in.M.Insert(maps.All(entries))
	data := check.Must(json.Marshal(in))
	check.Equal(t, "the JSON", string(data), `{"M":`+want+`}`)

	var builtIn struct{ M map[K]V }
	check.OK(t, json.Unmarshal(data, &builtIn))
	check.OK(t, json.Unmarshal(data, &out))
	check.Equal(t, "the entries", maps.Collect(out.M.All()), builtIn.M, cmpopts.EquateComparable(netip.Addr{}))
}

func TestAMapIsAJSONObjectInKeyOrder(t *testing.T) {
	checkJSON(t, map[string]int{}, `{}`)
	checkJSON(t, map[string][]int{"b": nil, "": {1}, "<\"\n": {}}, `{"":[1],"\u003c\"\n":[],"b":null}`)
	checkJSON(t, map[int8]any{10: "a", 9: 1.5, -1: nil}, `{"-1":null,"9":1.5,"10":"a"}`)
	checkJSON(t, map[uint64]bool{1<<64 - 1: true}, `{"18446744073709551615":true}`)
	checkJSON(t, map[shouted]int{"a": 1}, `{"a":1}`)
	checkJSON(t, map[slog.Level]int{slog.LevelError: 1, slog.LevelInfo: 2}, `{"INFO":2,"ERROR":1}`)
	checkJSON(t, map[netip.Addr]int{netip.IPv6Loopback(): 1, netip.IPv4Unspecified(): 2}, `{"0.0.0.0":2,"::1":1}`)
	checkJSON(t, map[time.Time]int{time.Unix(0, 0).UTC(): 1}, `{"1970-01-01T00:00:00Z":1}`)

	var numbers sortedmap.Map[*big.Int, int]
	check.OK(t, json.Unmarshal([]byte(`{"10":1,"9":2}`), &numbers))
	check.Equal(t, "big keys", string(check.Must(json.Marshal(&numbers))), `{"9":2,"10":1}`)
}

func TestJSONIsAddedToAMapOrLeavesItAlone(t *testing.T) {
	m := sortedmap.Collect(maps.All(map[int8]int{1: 1}))
	check.OK(t, json.Unmarshal([]byte(`{"2": 0, "2": 2}`), m))
	check.OK(t, m.UnmarshalJSON([]byte(" null")))
	for _, bad := range []string{``, `[]`, `1`, `{"3":3`, `{"3":3}x`, `{"3":3,"x":4}`, `{"3":3,"128":4}`, `{"3":3,"4":"x"}`} {
		if m.UnmarshalJSON([]byte(bad)) == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
	check.Equal(t, "the entries", maps.Collect(m.All()), map[int8]int{1: 1, 2: 2})
}

func refusesJSON[K any](t *testing.T) {
	t.Helper()
	var m sortedmap.Map[K, int]
	_, err := json.Marshal(&m)
	check.Is(t, err, sortedmap.ErrType)
	check.Is(t, json.Unmarshal([]byte(`{}`), &m), sortedmap.ErrType)
}

func TestJSONRefusesWhatItDoesForABuiltInMap(t *testing.T) {
	refusesJSON[float64](t)
	refusesJSON[bool](t)
	refusesJSON[[]byte](t)
	refusesJSON[struct{ A int }](t)
	if data, err := json.Marshal(sortedmap.Collect(slices.All([]func(){nil}))); err == nil {
		t.Errorf("a func was written as %s", data)
	}
}

type vertex struct {
	Name  string
	Edges sortedmap.Map[string, *vertex]
}

func TestACycleEndsPrintingAndFailsJSON(t *testing.T) {
	a, b := &vertex{Name: "a"}, &vertex{Name: "b"}
	a.Edges.Set("b", b)
	b.Edges.Set("a", a)
	check.Equal(t, "the print", fmt.Sprint(a), fmt.Sprintf("&{a map[b:%p]}", b))
	_, err := json.Marshal(a)
	check.Is(t, err, sortedmap.ErrTooLarge)

	chain := new(vertex)
	for range 600 {
		next := chain
		chain = new(vertex)
		chain.Edges.Set("next", next)
	}
	_, err = json.Marshal(chain)
	check.OK(t, err)
}

func TestJSONOfAnotherKindIsATypeError(t *testing.T) {
	var document struct{ M sortedmap.Map[string, int] }
	wrong, ok := errors.AsType[*json.UnmarshalTypeError](json.Unmarshal([]byte(`{"M":[1]}`), &document))
	check.Equal(t, "a type error for an array", ok && wrong.Value == "array", true)
}

func TestFmtPrintsAMapAsABuiltInOne(t *testing.T) {
	builtIn := map[string]struct{ N int }{"b": {10}, "a": {2}}
	m := sortedmap.Collect(maps.All(builtIn))
	for _, verb := range []string{"%v", "%+v", "%x", "%3v"} {
		check.Equal(t, verb, fmt.Sprintf(verb, m), fmt.Sprintf(verb, builtIn))
		check.Equal(t, verb, fmt.Sprintf(verb, *m), fmt.Sprintf(verb, builtIn))
	}
	check.Equal(t, "%#v", fmt.Sprintf("%#v", sortedmap.Collect(slices.All([]string{"a", "b"}))), `sortedmap.Map[int,string]{0:"a", 1:"b"}`)
	check.Equal(t, "nil", fmt.Sprint((*sortedmap.Map[int, int])(nil)), "<nil>")
}

func TestSlogShowsTheEntries(t *testing.T) {
	m := sortedmap.Collect(slices.All([]string{"a"}))
	floats := sortedmap.Collect(maps.All(map[float64]int{0.5: 1}))
	var text, object bytes.Buffer
	slog.New(slog.NewMultiHandler(slog.NewTextHandler(&text, nil), slog.NewJSONHandler(&object, nil))).Info("x",
		"pointer", m, "value", *m, "floats", floats, "empty", new(sortedmap.Map[bool, int]), "nil", (*sortedmap.Map[int, int])(nil))
	for got, want := range map[string]string{
		text.String():   "pointer.0=a value=map[0:a] floats.0.5=1 empty=map[] nil=<nil>",
		object.String(): `"pointer":{"0":"a"},"value":{"0":"a"},"floats":{"0.5":1},"empty":{},"nil":null`,
	} {
		if !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
