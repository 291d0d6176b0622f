package codec

import (
	"math/big"
	"net/netip"
	"net/url"
	"reflect"
	"regexp"
	"time"
)

// A proxy stores a standard type as another type, for which the planner needs no
// help. It is for a type whose own marshaling loses something or, in a key, sorts
// differently from the type's own comparison.
type proxy struct {
	of   reflect.Type // the standard type
	typ  reflect.Type // what is stored instead
	to   func(v reflect.Value) (reflect.Value, error)
	from func(v, stored reflect.Value) error

	// since is the first edition to use the proxy.
	since edition
	// In a key, mark precedes the proxy to tell it from the legacy encoding, which
	// never begins with these bytes. In a value, the MessagePack token does that.
	mark string
	// legacySuffices, if set, reports whether the legacy encoding loses nothing of
	// the value v. It is then written instead, so that older releases can read it.
	legacySuffices func(v reflect.Value) bool
}

// An edition is a set of rules for encoding the standard types.
type edition uint8

const (
	// editionLegacy is what release 1 wrote. It uses no proxies.
	editionLegacy edition = iota
	// editionExact departs from that only where something was lost. It keeps the
	// legacy fingerprints and decodes the legacy bytes too, so the two can share a cache.
	editionExact
	// editionSorted also departs where keys were in the wrong order.
	editionSorted
	// editionInexact is editionSorted for keys that were read from editionLegacy,
	// which kept only the String of a URL.
	editionInexact
)

var inexactURL = newProxy(infallible(urlToTextKey), urlFromKey)

var proxies = map[role]map[reflect.Type]*proxy{
	asKey: {
		reflect.TypeFor[netip.Addr]():     newProxy(infallible(addrToKey), addrFromKey).in(editionSorted, ""),
		reflect.TypeFor[netip.AddrPort](): newProxy(infallible(addrPortToKey), addrPortFromKey).in(editionSorted, ""),
		reflect.TypeFor[netip.Prefix]():   newProxy(infallible(prefixToKey), prefixFromKey).in(editionSorted, ""),
		reflect.TypeFor[big.Int]():        newProxy(infallible(intToKey), intFromKey).in(editionSorted, ""),
		// The marks are an invalid boolean, rounding mode and escape sequence.
		reflect.TypeFor[big.Rat]():   newProxy(infallible(ratToKey), ratFromKey).in(editionExact, "\x02"),
		reflect.TypeFor[big.Float](): newProxy(infallible(floatToKey), floatFromKey).in(editionExact, "\xff\xff\xff\xff\xff"),
		reflect.TypeFor[url.URL]():   newProxy(infallible(urlToKey), urlFromKey).in(editionExact, "\x00\x01"),
	},
	asValue: {
		reflect.TypeFor[url.URL]():        newProxy(infallible(urlToFields), urlFromFields).unless(survivesParsing),
		reflect.TypeFor[url.Userinfo]():   newProxy(infallible(userToFields), userFromFields),
		reflect.TypeFor[regexp.Regexp]():  newProxy(infallible(regexpToSource), regexpFromSource).unless(prefersFirstMatch),
		reflect.TypeFor[*time.Location](): newProxy(locationToName, locationFromName),
	},
}

func newProxy[T, P any](to func(*T) (P, error), from func(*T, *P) error) *proxy {
	return &proxy{
		of:    reflect.TypeFor[T](),
		typ:   reflect.TypeFor[P](),
		since: editionExact,
		to: func(v reflect.Value) (reflect.Value, error) {
			stored, err := to(pointerTo[T](v))
			return reflect.ValueOf(&stored).Elem(), err
		},
		from: func(v, stored reflect.Value) error { return from(pointerTo[T](v), pointerTo[P](stored)) },
	}
}

func infallible[T, P any](to func(*T) P) func(*T) (P, error) {
	return func(x *T) (P, error) { return to(x), nil }
}

func (p *proxy) in(since edition, mark string) *proxy {
	p.since, p.mark = since, mark
	return p
}

func (p *proxy) unless(legacySuffices func(reflect.Value) bool) *proxy {
	p.legacySuffices = legacySuffices
	return p
}

// pointerTo returns the address of v, which is addressable and has the underlying type of T.
func pointerTo[T any](v reflect.Value) *T {
	return v.Addr().Convert(reflect.TypeFor[*T]()).Interface().(*T)
}

// proxyFor returns the proxy that the planner's edition uses for t, or nil.
func (pl *planner) proxyFor(t reflect.Type) *proxy {
	if pl.edition == editionInexact && t == inexactURL.of {
		return inexactURL
	}
	if x := proxies[pl.role][t]; x != nil && x.since <= pl.edition {
		return x
	}
	// A type that is defined as a big number sorts as one, unless it marshals itself.
	if pl.edition >= editionSorted && t.Kind() == reflect.Struct && preferredMethods(t, asKey) == nil {
		for _, x := range proxies[asKey] {
			if t.ConvertibleTo(x.of) {
				return x
			}
		}
	}
	return nil
}

// byProxy makes p the plan of a type that is stored as x.
func (pl *planner) byProxy(p *plan, x *proxy) (err error) {
	p.form, p.proxy = formProxy, x
	p.elem, err = pl.plan(x.typ, "")
	return err
}

// revise is byProxy for a type that release 1 may have stored in another way.
func (pl *planner) revise(p *plan, x *proxy) error {
	pl.revised = true
	if pl.edition == editionExact {
		// If release 1 refused the type, there are no legacy bytes to read.
		p.legacy, _ = newPlanner(pl.role, editionLegacy).plan(p.typ, "")
	}
	return pl.byProxy(p, x)
}

// decodeProxy has read fill a new variable of the stored type, and converts it to v.
func (p *plan) decodeProxy(v reflect.Value, read func(stored reflect.Value) error) error {
	stored := reflect.New(p.elem.typ).Elem()
	if err := read(stored); err != nil {
		return err
	}
	return p.proxy.from(v, stored)
}
