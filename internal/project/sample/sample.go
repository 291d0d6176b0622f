// Package sample stores data with every package and a remote, and reads it
// back. A test compiles it against each release to write, and against the
// working tree to read, so it may use only the first release's API.
package sample

import (
	"encoding/json"
	"fmt"
	"math/big"
	"math/rand/v2"
	"net/netip"
	"net/url"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"sync"
	"time"
)

// A Part is one kind of stored data. Both functions panic on a failure.
type Part struct {
	Name        string
	Write, Read func(Place)
}

// A Place is where a Part keeps its data.
type Place struct {
	Dir    string // a folder for this Part alone
	Remote string // the URL of an HTTP store
}

func (p Place) path(name string) string { return filepath.Join(p.Dir, name) }

// Parts lists all that is stored.
var Parts = []Part{
	{"lrudisk", writeLRUDisk, readLRUDisk},
	{"derived", writeDerived, readDerived},
	{"remote", writeRemote, readRemote},
	typed("numbers", 60_000, func(i int) (int64, uint32) { return int64(i*7919 - 1e6), uint32(i) }),
	typed("records", 500, func(i int) (string, record) { return fmt.Sprintf("pkg/%d.go", i), newRecord(i) }),
	typed("structs", 100, func(i int) (position, []byte) { return position{fmt.Sprint(i % 7), int32(i)}, content(i, i+1) }),
	typed("times", 50, func(i int) (time.Time, time.Time) { return moment(i), moment(-i) }),
	typed("addresses", 50, func(i int) (netip.Addr, netip.Prefix) { return address(i), netip.PrefixFrom(address(i), 8) }),
	typed("ports", 50, func(i int) (netip.AddrPort, *big.Int) {
		return netip.AddrPortFrom(address(i%3), uint16(i*211)), big.NewInt(int64(i)*1e15 + 1)
	}),
	typed("integers", 50, func(i int) (big.Int, *url.URL) {
		return *big.NewInt(int64(i-25)*1001 + 1), &url.URL{Scheme: "https", Host: "example.com", Path: fmt.Sprint("/", i)}
	}),
	typed("prefixes", 50, func(i int) (netip.Prefix, *regexp.Regexp) {
		return netip.PrefixFrom(address(i), i%32), regexp.MustCompile(fmt.Sprintf("^a{%d}", i))
	}),
	typed("urls", 50, func(i int) (*url.URL, json.RawMessage) {
		return &url.URL{Scheme: "https", User: url.User("u"), Host: "example.com", Path: fmt.Sprint("/a b/", i)}, fmt.Append(nil, i)
	}),
	typed("fractions", 50, func(i int) (big.Rat, *big.Rat) {
		return *big.NewRat(int64(i-25), 7), big.NewRat(int64(2*i+1), 2)
	}),
	typed("floats", 50, func(i int) (big.Float, *guarded) { return *big.NewFloat(float64(i-25) / 3), &guarded{N: i} }),
	typed("routes", 50, func(i int) (route, *celsius) {
		return route{netip.AddrPortFrom(address(i), 80), []url.URL{{Path: fmt.Sprint("/", i)}}, moment(i)}, &celsius{Degrees: fmt.Sprint(i)}
	}),
	{"ambiguous", writeAmbiguousURLs, readAmbiguousURLs},
	{"reparsed", reparsed.writeMap, readReparsedURLs},
}

type guarded struct {
	sync.RWMutex
	N int
}

type route struct {
	To    netip.AddrPort
	Via   []url.URL
	Since time.Time
}

// A celsius is stored as text only because of its unexported lock.
type celsius struct {
	mu      sync.Mutex
	Degrees string
}

func (c *celsius) MarshalText() ([]byte, error) { return []byte(c.Degrees), nil }

func (c *celsius) UnmarshalText(text []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.Degrees = string(text)
	return nil
}

type position struct {
	File string
	Line int32
}

type record struct {
	Name    string
	Tags    []string
	Counts  map[string]int
	Next    *position
	Changed time.Time
	Extra   any
}

func newRecord(i int) record {
	return record{
		Name: strings.Repeat("é", i%40), Tags: []string{"a", fmt.Sprint(i)}, Counts: map[string]int{"x": i, "y": -i},
		Next: &position{"next", int32(i)}, Changed: moment(i), Extra: map[string]any{"n": int64(i), "s": []any{"t", true}},
	}
}

func moment(i int) time.Time { return time.Unix(1_700_000_000+int64(i)*86_401, int64(i*i)).UTC() }

func address(i int) netip.Addr {
	if i%2 == 0 {
		return netip.AddrFrom4([4]byte{192, 0, 2, byte(i)})
	}
	return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 15: byte(i)})
}

// content returns size bytes that depend on seed, and that compress to about half.
func content(seed, size int) []byte {
	data, rng := make([]byte, size), rand.New(rand.NewPCG(uint64(seed), 0))
	for i := range data {
		data[i] = 'a' + byte(rng.IntN(16))
	}
	return data
}

// The first release has no package check, so these stand in for it.

func ok(err error) {
	if err != nil {
		panic(err)
	}
}

func must[V any](v V, err error) V {
	ok(err)
	return v
}

func same[V any](what string, got, want V) {
	if !reflect.DeepEqual(got, want) {
		panic(fmt.Sprintf("%s: got %.200s, want %.200s", what, fmt.Sprint(got), fmt.Sprint(want)))
	}
}
