package codec

import (
	"bytes"
	"encoding/json"
	"math/big"
	"net/netip"
	"net/url"
	"reflect"
	"regexp"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"
)

// several writes its fields as a series of values, as the library's manual shows.
type several struct {
	tags []string
	n    int
}

func (s *several) EncodeMsgpack(e *msgpack.Encoder) error { return e.EncodeMulti(s.tags, s.n) }
func (s *several) DecodeMsgpack(d *msgpack.Decoder) error { return d.DecodeMulti(&s.tags, &s.n) }

// optional counts on the library to read a nil without calling DecodeMsgpack.
type optional struct{ set bool }

func (o optional) EncodeMsgpack(e *msgpack.Encoder) error {
	if !o.set {
		return e.EncodeNil()
	}
	return e.EncodeBool(true)
}

func (o *optional) DecodeMsgpack(d *msgpack.Decoder) error {
	o.set = true
	return d.Skip()
}

// wrapped has the library's other pair of methods.
type wrapped struct{ n int }

func (w wrapped) MarshalMsgpack() ([]byte, error)     { return msgpack.Marshal(w.n) }
func (w *wrapped) UnmarshalMsgpack(data []byte) error { return msgpack.Unmarshal(data, &w.n) }

// outranked inherits the methods that the library prefers to its own, and they
// know nothing of N.
type outranked struct {
	optional
	N int
}

func (o outranked) MarshalMsgpack() ([]byte, error)     { return msgpack.Marshal(o.N) }
func (o *outranked) UnmarshalMsgpack(data []byte) error { return msgpack.Unmarshal(data, &o.N) }

func TestMsgpackMethodsAreUsed(t *testing.T) {
	roundTrip(t, []several{{[]string{"a"}, 1}, {nil, 2}})
	roundTrip(t, []optional{{true}, {false}})
	roundTrip(t, []wrapped{{300}, {0}})
	roundTrip(t, outranked{N: 7})
	refuses[several](t, "a value that the method leaves unread", "\xc4\x03\xc0\x01\x01")
	refuses[wrapped](t, "a second value", "\xc4\x02\x01\x01")
}

// labels leaves the order of its map to the library.
type labels struct{ m map[string]string }

func (l *labels) EncodeMsgpack(e *msgpack.Encoder) error { return e.Encode(l.m) }
func (l *labels) DecodeMsgpack(d *msgpack.Decoder) error { return d.Decode(&l.m) }

func TestMethodsGetAnEncoderThatSortsMaps(t *testing.T) {
	v := labels{map[string]string{}}
	for _, r := range "abcdefghijklmnopqrstuvwxyz" {
		v.m[string(r)] = ""
	}
	if !bytes.Equal(encode(t, v), encode(t, v)) {
		t.Error("two encodings of one map differ")
	}
}

func TestMarshalingMethodsAreUsed(t *testing.T) {
	third := new(big.Float).SetPrec(200).Quo(big.NewFloat(1), big.NewFloat(3))
	if got := reread(t, third); got.Cmp(third) != 0 {
		t.Errorf("got %v, want %v", got, third)
	}
	if got := reread(t, regexp.MustCompile("^a+$")); !got.MatchString("aa") || got.MatchString("b") {
		t.Errorf("got %v", got)
	}
	if addr := netip.MustParseAddr("fe80::1%eth0"); reread(t, addr) != addr {
		t.Errorf("got %v", reread(t, addr))
	}
	type stamped struct {
		time.Time // its MarshalBinary must not stand for the whole
		N         int
	}
	if got := reread(t, stamped{time.Unix(5, 0), 7}); got.N != 7 || got.Unix() != 5 {
		t.Errorf("got %d and %d", got.Unix(), got.N)
	}
}

// viaJSON is encoded differently whenever a field changes, though its methods stay the same.
type viaJSON struct {
	base
	Sizes map[string][2]*int
	Home  url.URL
	When  time.Time
	Next  []viaJSON
	Hook  func() `json:"-"`
	Cache []int  `msgpack:"-"`
	_     int
}

func (v viaJSON) MarshalBinary() ([]byte, error)     { return json.Marshal(v) }
func (v *viaJSON) UnmarshalBinary(data []byte) error { return json.Unmarshal(data, v) }

func TestFingerprintCoversWhatMethodsCanReflectOn(t *testing.T) {
	own := "binary(" + reflect.TypeFor[viaJSON]().PkgPath()
	for _, test := range [][2]string{
		{description[viaJSON](t, asValue), "value " + own +
			".viaJSON)@0={base @1={ID string;};Sizes map[string][2]*int;Home url;When @2={};Next []@0;Hook func;}"},
		{description[selfish](t, asKey), "key " + own + ".selfish)@0={}"},
		{description[*url.URL](t, asKey), "key *binary(net/url.URL)url"},
	} {
		if test[0] != test[1] {
			t.Errorf("got  %q\nwant %q", test[0], test[1])
		}
	}
}
