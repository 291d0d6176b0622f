package codec

import (
	"net/netip"
	"net/url"
	"reflect"
)

// An addrKey sorts as netip.Addr.Compare does.
type addrKey struct {
	Bits  uint8 // 0 for the zero Addr, 32 or 128
	Bytes [16]byte
	Zone  string
}

func addrToKey(a *netip.Addr) addrKey { return addrKey{uint8(a.BitLen()), a.As16(), a.Zone()} }

func addrFromKey(a *netip.Addr, k *addrKey) error {
	switch k.Bits {
	case 32:
		*a = netip.AddrFrom16(k.Bytes).Unmap()
	case 128:
		*a = netip.AddrFrom16(k.Bytes).WithZone(k.Zone)
	}
	if addrToKey(a) != *k {
		return errRange
	}
	return nil
}

type addrPortKey struct {
	Addr addrKey
	Port uint16
}

func addrPortToKey(p *netip.AddrPort) addrPortKey {
	return addrPortKey{addrToKey(new(p.Addr())), p.Port()}
}

func addrPortFromKey(p *netip.AddrPort, k *addrPortKey) error {
	var addr netip.Addr
	err := addrFromKey(&addr, &k.Addr)
	*p = netip.AddrPortFrom(addr, k.Port)
	return err
}

// A prefixKey sorts as netip.Prefix.Compare does.
type prefixKey struct {
	Masked addrKey
	Bits   int16
	Addr   addrKey
}

func prefixToKey(p *netip.Prefix) prefixKey {
	return prefixKey{addrToKey(new(p.Masked().Addr())), int16(p.Bits()), addrToKey(new(p.Addr()))}
}

func prefixFromKey(p *netip.Prefix, k *prefixKey) error {
	var addr netip.Addr
	if err := addrFromKey(&addr, &k.Addr); err != nil {
		return err
	}
	*p = netip.PrefixFrom(addr, int(k.Bits))
	if prefixToKey(p) != *k {
		return errRange
	}
	return nil
}

// urlFields holds all of a url.URL, whose own MarshalBinary writes its String.
// Parsing that does not always give the same fields, and sometimes fails.
type urlFields struct {
	Scheme, Opaque                                       string
	User                                                 []userFields // none or one
	Host, Path, RawPath, RawQuery, Fragment, RawFragment string
	OmitHost, ForceQuery                                 bool
}

func urlToFields(u *url.URL) urlFields {
	f := urlFields{u.Scheme, u.Opaque, nil, u.Host, u.Path, u.RawPath, u.RawQuery, u.Fragment, u.RawFragment, u.OmitHost, u.ForceQuery}
	if u.User != nil {
		f.User = []userFields{userToFields(u.User)}
	}
	return f
}

func urlFromFields(u *url.URL, f *urlFields) error {
	*u = url.URL{
		Scheme: f.Scheme, Opaque: f.Opaque, Host: f.Host, Path: f.Path, RawPath: f.RawPath, RawQuery: f.RawQuery,
		Fragment: f.Fragment, RawFragment: f.RawFragment, OmitHost: f.OmitHost, ForceQuery: f.ForceQuery,
	}
	switch len(f.User) {
	case 0:
		return nil
	case 1:
		u.User = new(url.Userinfo)
		return userFromFields(u.User, &f.User[0])
	}
	return errRange
}

// survivesParsing reports whether the URL v is what its String parses to.
func survivesParsing(v reflect.Value) bool {
	u := pointerTo[url.URL](v)
	parsed, err := url.Parse(u.String())
	return err == nil && reflect.DeepEqual(parsed, u)
}

// A urlKey sorts by the URL's String, and tells apart URLs that share one.
type urlKey struct {
	Text   string
	Fields []urlFields // one, or none if only the String is known
}

func urlToKey(u *url.URL) urlKey { return urlKey{u.String(), []urlFields{urlToFields(u)}} }

func urlToTextKey(u *url.URL) urlKey { return urlKey{Text: u.String()} }

func urlFromKey(u *url.URL, k *urlKey) error {
	switch len(k.Fields) {
	case 0:
		return binaryMethods.decode(reflect.ValueOf(u).Elem(), []byte(k.Text))
	case 1:
		return urlFromFields(u, &k.Fields[0])
	}
	return errRange
}

type userFields struct {
	Name, Password string
	HasPassword    bool
}

func userToFields(u *url.Userinfo) userFields {
	password, ok := u.Password()
	return userFields{u.Username(), password, ok}
}

func userFromFields(u *url.Userinfo, f *userFields) error {
	*u = *url.User(f.Name)
	if f.HasPassword {
		*u = *url.UserPassword(f.Name, f.Password)
	}
	return nil
}
