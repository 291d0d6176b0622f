package codec

import (
	"encoding/json"
	"io/fs"
	"log/slog"
	"math/big"
	"net/netip"
	"net/url"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/larder/larder/internal/errs"
)

// An any is stored with the name of the type that it holds, as reflect prints it.
// Reflection cannot find a defined type by name, so the reader knows only those
// below, and the slices, arrays, maps and pointers made of them.
var namedTypes = sync.OnceValue(func() map[string]reflect.Type {
	byName := map[string]reflect.Type{"interface {}": reflect.TypeFor[any]()}
	for _, x := range []any{
		false, "", struct{}{}, float32(0), float64(0), complex64(0), complex128(0),
		int(0), int8(0), int16(0), int32(0), int64(0),
		uint(0), uint8(0), uint16(0), uint32(0), uint64(0), uintptr(0),
		time.Time{}, time.Duration(0), time.Month(0), time.Weekday(0), time.Location{},
		json.Number(""), json.RawMessage{}, big.Int{}, big.Rat{}, big.Float{},
		netip.Addr{}, netip.AddrPort{}, netip.Prefix{}, url.URL{}, url.Values{}, url.Userinfo{},
		regexp.Regexp{}, fs.FileMode(0), slog.Level(0),
	} {
		t := reflect.TypeOf(x)
		byName[t.String()] = t
	}
	return byName
})

// These bound what a few crafted bytes can make the decoder allocate.
const (
	maxTypeName  = 256
	maxArraySize = 64 << 10
)

// dynamicPlans caches the plans of the types that an any has held, by name.
var dynamicPlans sync.Map

// planByName returns the plan of the type with this name, or nil.
func planByName(name string) *plan {
	if cached, ok := dynamicPlans.Load(name); ok {
		return cached.(*plan)
	}
	if len(name) > maxTypeName {
		return nil
	}
	t, _ := parseType(name)
	if t == nil || t.String() != name || t.Kind() == reflect.Interface {
		return nil
	}
	p, err := newPlanner(asValue, editionExact).plan(t, "")
	if err != nil {
		return nil
	}
	dynamicPlans.Store(name, p)
	return p
}

// dynamicPlan returns the plan for a t inside an any.
func dynamicPlan(t reflect.Type) (*plan, error) {
	if p := planByName(t.String()); p != nil && p.typ == t {
		return p, nil
	}
	return nil, errs.Because(ErrType, "an any holds a %v, which a reader could not tell by its name: "+
		"give it a field of its own type, or wrap the whole value in sortedmap.Encoded", t)
}

// parseType returns the type at the start of s, or nil, and the rest of s.
func parseType(s string) (t reflect.Type, rest string) {
	if rest, ok := strings.CutPrefix(s, "*"); ok {
		return parseElem(rest, reflect.PointerTo)
	}
	if rest, ok := strings.CutPrefix(s, "[]"); ok {
		return parseElem(rest, reflect.SliceOf)
	}
	if rest, ok := strings.CutPrefix(s, "["); ok {
		digits, rest, _ := strings.Cut(rest, "]")
		n, err := strconv.ParseUint(digits, 10, 16)
		return parseElem(rest, func(elem reflect.Type) reflect.Type {
			if err != nil || n*uint64(elem.Size()) > maxArraySize {
				return nil
			}
			return reflect.ArrayOf(int(n), elem)
		})
	}
	if rest, ok := strings.CutPrefix(s, "map["); ok {
		key, rest := parseType(rest)
		if key == nil || !key.Comparable() {
			return nil, ""
		}
		return parseElem(strings.TrimPrefix(rest, "]"), func(elem reflect.Type) reflect.Type { return reflect.MapOf(key, elem) })
	}
	name, _, _ := strings.Cut(s, "]")
	return namedTypes()[name], s[len(name):]
}

// parseElem is parseType for an element type, from which it has compose make another.
func parseElem(s string, compose func(elem reflect.Type) reflect.Type) (t reflect.Type, rest string) {
	elem, rest := parseType(s)
	if elem == nil {
		return nil, ""
	}
	return compose(elem), rest
}
