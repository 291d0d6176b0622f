package codec_test

import (
	"bytes"
	"crypto/x509"
	"database/sql"
	"encoding/json"
	"fmt"
	"image"
	"io/fs"
	"log/slog"
	"math/big"
	"net"
	"net/http"
	"net/mail"
	"net/netip"
	"net/url"
	"reflect"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"
	_ "time/tzdata" // for machines without the database

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/lrudisk"
	sortedmap "github.com/larder/larder/map"
	"github.com/larder/larder/metacache"
)

// A holder has its type in a field, beside one that keeps it from being packed.
type holder[T any] struct {
	Name  string
	Field T
}

func byText[T any](text func(T) string) cmp.Option {
	return cmp.Comparer(func(a, b T) bool { return text(a) == text(b) })
}

// exactly compares the types whose memory may differ when nothing else does.
var exactly = cmp.Options{
	// A time half a year on shows whether it has kept its location's rules.
	byText(func(t time.Time) string { return fmt.Sprint(t.Round(0), t.AddDate(0, 6, 0)) }),
	byText(func(l *time.Location) string {
		if l == nil {
			return "nil"
		}
		return fmt.Sprint(l, time.Unix(1e9, 0).In(l))
	}),
	byText(func(x *big.Int) string { return x.String() }),
	byText(func(x *big.Rat) string { return fmt.Sprint(x) }),
	byText(func(x *big.Float) string { return fmt.Sprint(x.Text('p', 0), x.Prec(), x.Mode()) }),
	cmp.Comparer(func(a, b *regexp.Regexp) bool { return reflect.DeepEqual(a, b) }),
	cmp.Comparer(func(a, b net.IP) bool { return reflect.DeepEqual(a, b) }),
	cmpopts.EquateComparable(netip.Addr{}, netip.AddrPort{}, netip.Prefix{}),
}

// keeps checks that values read back from the codec, alone and as fields.
func keeps[V any](t *testing.T, values ...V) {
	t.Helper()
	for _, value := range values {
		check.Equal(t, fmt.Sprintf("%T", value), decoded(value), value, exactly)
		field := holder[V]{"name", value}
		check.Equal(t, fmt.Sprintf("%T", field), decoded(field), field, exactly)
	}
}

func decoded[V any](value V) V {
	c := check.Must(codec.NewValue[V]())
	return check.Must(c.Decode(check.Must(c.Append(nil, value))))
}

// keepsEverywhere checks that values read back from each place. Every type that it
// is used with compiles all four packages again, so it is used with few.
func keepsEverywhere[V any](p *places, values ...V) {
	p.Helper()
	for _, value := range values {
		for place, got := range readBack(p, value) {
			check.Equal(p, fmt.Sprintf("%T from %s", value, place), got, value, exactly)
		}
	}
}

var (
	tokyo   = time.Date(2024, 3, 1, 7, 30, 0, 5, time.FixedZone("", 9*3600))
	newYork = check.Must(time.LoadLocation("America/New_York"))
	urls    = []*url.URL{ // in order
		nil,
		{},
		{Scheme: "file", Path: "my pkg/a.go"},
		{Scheme: "file", Path: "pkg/a.go"},
		{Scheme: "file", Host: "pkg", Path: "/a.go"},
		{Scheme: "https", Host: "example.com", Path: "/a/b", RawPath: "/a%2Fb", ForceQuery: true, Fragment: "é"},
		{Scheme: "https", User: url.UserPassword("u", ""), Host: "example.com", RawQuery: "a=#\x00"},
		{Scheme: "mailto", Opaque: "a@example.com", Path: "dropped by String"},
	}
)

func TestStandardValuesComeBackAsTheyWentIn(t *testing.T) {
	keeps(t, time.Time{}, tokyo, time.Now(), tokyo.In(newYork), tokyo.In(time.FixedZone("LMT", -17762)),
		tokyo.In(time.FixedZone("America/New_York", 60)), tokyo.In(time.FixedZone("GMT", 0)), tokyo.AddDate(-3000, 0, 0))
	keeps(t, nil, time.UTC, time.Local, newYork, time.FixedZone("", -3600))
	keeps(t, sql.NullTime{}, sql.NullTime{Time: tokyo, Valid: true})
	keeps(t, urls...)
	keeps(t, nil, url.User(""), url.UserPassword("u", "p"))
	keeps(t, nil, json.RawMessage{}, json.RawMessage(`{"a": 1}`))
	storedNil := check.Must(check.Must(codec.NewValue[[]byte]()).Append(nil, nil))
	keeps(t, nil, []byte{}, storedNil, append(storedNil, 1), bytes.Repeat(storedNil, 2))
	keeps(t, nil, sql.RawBytes{})
	check.Equal(t, "a zero OID", decoded(holder[x509.OID]{}), holder[x509.OID]{})
	check.Equal(t, "a local time is the same", decoded(time.Unix(1e9, 0)) == time.Unix(1e9, 0), true) //nolint:staticcheck // the location must be the same too
	keeps(t, nil, net.IP{}, net.ParseIP("192.0.2.1"), net.IP{192, 0, 2, 1})
	keeps(t, netip.AddrPort{}, netip.MustParseAddrPort("[fe80::1%eth0]:80"), netip.MustParseAddrPort("[::ffff:10.0.0.1]:1"))
	keeps(t, netip.Prefix{}, netip.MustParsePrefix("10.1.2.3/8"))
	keeps(t, nil, new(big.Int), new(big.Int).Lsh(big.NewInt(-3), 200))
	keeps(t, new(big.Rat), big.NewRat(-1, 3))
	keeps(t, new(big.Float), big.NewFloat(0.1).SetPrec(20).SetMode(big.ToZero))
	longest := regexp.MustCompile("^a+?")
	longest.Longest()
	keeps(t, nil, regexp.MustCompile("a|ab"), regexp.MustCompilePOSIX("^[^x]|ab"), longest)
	keeps(t, struct {
		Wait    time.Duration
		Month   time.Month
		Mode    fs.FileMode
		Level   slog.Level
		Number  json.Number
		Header  http.Header
		Query   url.Values
		Cookie  http.Cookie
		Network net.IPNet
		TCP     *net.TCPAddr
		From    mail.Address
		Bounds  image.Rectangle
		Null    sql.Null[string]
	}{
		time.Hour, time.May, fs.ModeDir, slog.LevelWarn, "1e400", http.Header{"A": nil, "B": {}}, url.Values{"q": {"é"}},
		http.Cookie{Name: "n", Expires: tokyo}, net.IPNet{IP: net.IP{10, 0, 0, 0}, Mask: net.CIDRMask(8, 32)},
		&net.TCPAddr{Port: 80}, mail.Address{Name: "A"}, image.Rect(1, 2, 3, 4), sql.Null[string]{Valid: true},
	})
}

func TestAnAnyKeepsItsType(t *testing.T) {
	keeps[any](t, nil, map[string]any{"a": []string{"x"}, "b": []any{tokyo, json.Number("1")}},
		[]any{
			[]any(nil), map[string]any(nil), []string(nil), []byte{1}, []int{1}, [2]float32{1, 2}, new(1), (*string)(nil), 1i,
			map[string]struct{}{"a": {}}, map[[1]int8][]map[string]any{{1}: {{"a": true}}}, map[any]any{time.May: time.Second},
			json.RawMessage(nil), big.NewInt(5), netip.IPv6Loopback(), urls[2], url.Values{}, url.User("u"), newYork, fs.ModeDir,
		})
}

type counter struct {
	sync.RWMutex
	N int
}

func TestLocksComeBackFree(t *testing.T) {
	type guarded struct {
		mu      sync.Mutex
		shared  *sync.Mutex
		Pending *sync.WaitGroup
		Counter [1]counter
	}
	value := &guarded{shared: new(sync.Mutex), Pending: new(sync.WaitGroup), Counter: [1]counter{{N: 7}}}
	value.mu.Lock()
	value.shared.Lock()
	value.Pending.Add(1)
	value.Counter[0].RLock()
	check.Equal(t, "the value", decoded(value), &guarded{shared: new(sync.Mutex), Pending: new(sync.WaitGroup), Counter: [1]counter{{N: 7}}})
}

func TestEveryPlaceKeepsStandardValues(t *testing.T) {
	type fields struct {
		Time    time.Time
		URLs    []*url.URL
		Counter *counter
		Any     any
		Message encodedMessage
		Secret  sortedmap.Encoded[secret, sortedmap.JSON[secret]]
	}
	p := openPlaces(t)
	keepsEverywhere(p, nil, json.RawMessage("1"))

	value := fields{Time: tokyo, URLs: urls, Counter: &counter{N: 7}, Any: map[string]any{"a": []string{"x"}, "b": tokyo}}
	value.Message.Value, value.Secret.Value = &message{Name: "a"}, secret{"text"}
	keepsEverywhere(p, value)
	value.Counter.RLock()
	for place, got := range readBack(p, value) {
		check.Equal(t, "TryLock from "+place, got.Counter.TryLock(), true)
	}
}

// byValue compares keys as their own types do.
var byValue = cmp.Options{
	byText(func(x *big.Int) string { return x.String() }),
	byText(func(x big.Int) string { return x.String() }),
	byText(func(x big.Rat) string { return x.String() }),
	cmp.Comparer(func(a, b *big.Float) bool { return a.Cmp(b) == 0 }),
	cmpopts.EquateComparable(netip.Addr{}, netip.AddrPort{}, netip.Prefix{}),
}

// sorts checks keys that are in ascending order, alone and as fields.
func sorts[K any](t *testing.T, keys ...K) {
	t.Helper()
	var fields []holder[K]
	for _, key := range keys {
		fields = append(fields, holder[K]{"name", key})
	}
	checkAscending(t, keys)
	checkAscending(t, fields)
}

func checkAscending[K any](t *testing.T, keys []K) {
	t.Helper()
	c := check.Must(codec.NewKey[K]())
	var previous []byte
	for i, key := range keys {
		what := fmt.Sprintf("the %T %[1]v", key)
		check.Equal(t, what, check.Must(c.Decode(check.Must(c.Append(nil, key)))), key, byValue)
		sorted := check.Must(c.Sorted().Append(nil, key))
		check.Equal(t, what, check.Must(c.Sorted().Decode(sorted)), key, byValue)
		check.Equal(t, what+" is above the one before", i == 0 || bytes.Compare(previous, sorted) < 0, true)
		previous = sorted
	}
}

func TestEveryPlaceFindsStandardKeysInOrder(t *testing.T) {
	type key struct {
		Port    netip.AddrPort
		Number  *big.Int
		URL     *url.URL
		Message encodedMessage
	}
	var keys []key
	for _, port := range parseAll(netip.MustParseAddrPort, "10.0.0.1:22 10.0.0.1:443 10.0.0.1:1024 [::1]:1") {
		keys = append(keys, key{Port: port}, key{Port: port, Number: big.NewInt(-256)})
	}
	last := keys[len(keys)-1]
	for _, last.URL = range urls[1:] {
		keys = append(keys, last)
	}
	last.Message.Value = &message{}
	keys = append(keys, last)
	for place, got := range keysInOrder(openPlaces(t), keys) {
		check.Equal(t, "keys from "+place, got, keys, byValue)
	}
}

func parseAll[T any](parse func(string) T, texts string) (all []T) {
	for text := range strings.FieldsSeq(texts) {
		all = append(all, parse(text))
	}
	return all
}

func TestStandardKeysComeBackInOrder(t *testing.T) {
	sorts(t, time.Time{}, tokyo, tokyo.Add(1).In(newYork))
	sorts(t, -time.Hour, 0, time.Nanosecond)
	sorts(t, parseAll(netip.MustParseAddr, "9.0.0.1 255.0.0.0 ::1 ::ffff:9.0.0.1 fe80::1 fe80::1%eth0")...)
	sorts(t, parseAll(netip.MustParseAddrPort, "10.0.0.1:22 10.0.0.1:80 10.0.0.1:443 10.0.0.1:1024 10.0.0.2:1 [::1]:1")...)
	sorts(t, parseAll(netip.MustParsePrefix, "10.0.0.0/8 10.9.0.0/8 10.0.0.0/16 10.1.0.0/16 ::/0")...)
	huge := new(big.Int).Lsh(big.NewInt(1), 64)
	sorts(t, nil, new(big.Int).Neg(huge), big.NewInt(-256), big.NewInt(-1), big.NewInt(0), big.NewInt(255), huge)
	sorts(t, *big.NewInt(-2), *big.NewInt(-1), *big.NewInt(1), *huge)
	sorts(t, *big.NewRat(-1, 2), *big.NewRat(-1, 3), big.Rat{}, *big.NewRat(1, 3), *big.NewRat(2, 5), *big.NewRat(1, 2))
	sorts(t, new(big.Float).SetInf(true), big.NewFloat(-1.5), big.NewFloat(-1), new(big.Float), big.NewFloat(0.1), big.NewFloat(1e300))
	sorts(t, urls...)
	sorts(t, nil, net.IP{9, 0, 0, 1}, net.IP{10, 0, 0, 1})
	sorts(t, sql.NullString{}, sql.NullString{Valid: true}, sql.NullString{String: "a", Valid: true})
}

func TestURLsHaveNoFieldThatIsNotStored(t *testing.T) {
	check.Equal(t, "the fields of url.URL", reflect.TypeFor[url.URL]().NumField(), 11)
}

// A message has the shape of one that protoc generates.
type message struct {
	state struct { //nolint:unused // only its type matters
		DoNotCompare [0]func()
		info         *int
	}
	Name string
}

func (*message) ProtoMessage() {}

type messageEncoding struct{}

func (messageEncoding) Marshal(m *message) ([]byte, error) { return []byte(m.Name), nil }

func (messageEncoding) Unmarshal(data []byte) (*message, error) {
	return &message{Name: string(data)}, nil
}

// A secret speaks only JSON.
type secret struct{ text string }

func (s *secret) MarshalJSON() ([]byte, error) { return json.Marshal(s.text) }

func (s *secret) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &s.text) }

type encodedMessage = sortedmap.Encoded[*message, messageEncoding]

func refusal[V any]() error {
	_, err := codec.NewValue[V]()
	return err
}

func TestARefusalPointsToEncoded(t *testing.T) {
	for want, errs := range map[string][]error{
		"it holds the protobuf message codec_test.message":      refusals[*message](openPlaces(t)),
		"field Field holds the protobuf message":                {refusal[holder[[]*message]]()},
		"codec_test.secret is used only through sortedmap.JSON": {refusal[secret]()},
		"field Field.state is unexported":                       {refusal[holder[struct{ state struct{ F func() } }]]()},
	} {
		for _, err := range errs {
			check.Is(t, err, sortedmap.ErrType, metacache.ErrType, lrudisk.ErrType, derived.ErrType,
				sortedmap.ErrInvalid, metacache.ErrInvalid, lrudisk.ErrInvalid, derived.ErrInvalid)
			if text := err.Error(); !strings.Contains(text, want) || !strings.Contains(text, "sortedmap.Encoded") {
				t.Errorf("got %q, want %q and the remedy", text, want)
			}
		}
	}
}

func TestEncodedBringsAnEncoding(t *testing.T) {
	messages := []encodedMessage{{}, {Value: &message{}}, {Value: &message{Name: "a"}}}
	keeps(t, messages...)
	sorts(t, messages...)
}
