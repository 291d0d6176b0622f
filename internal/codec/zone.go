package codec

import (
	"encoding/binary"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder/larder/internal/errs"
)

// appendZoned appends a time with its zone:
//
//	instant, as in a key | offset, a varint | abbreviation, escaped | locationName
func appendZoned(dst []byte, t time.Time) []byte {
	abbreviation, offset := t.Zone()
	dst = binary.AppendVarint(appendTime(dst, t), int64(offset))
	return append(appendEscaped(dst, abbreviation), locationName(t)...)
}

// readZoned puts the time in its location if this machine knows it and agrees
// about the zone at that instant, and otherwise in a fixed zone. Either way the
// clock reads as it did.
func readZoned(data []byte) (time.Time, error) {
	if len(data) < timeWidth {
		return time.Time{}, errShort
	}
	t, err := readTime(data)
	offset, n := binary.Varint(data[timeWidth:])
	if err != nil || n <= 0 || offset != int64(int(offset)) {
		return time.Time{}, errRange
	}
	abbreviation, name, err := readEscaped(data[timeWidth+n:])
	if err != nil {
		return time.Time{}, err
	}
	if location := loadLocation(string(name)); location != nil {
		there := t.In(location)
		if a, o := there.Zone(); a == string(abbreviation) && o == int(offset) {
			return there, nil
		}
	}
	return t.In(time.FixedZone(string(abbreviation), int(offset))), nil
}

// locationName returns the name by which to load the location of t, or "" if it
// is a fixed zone.
func locationName(t time.Time) string {
	location := t.Location()
	if location == time.Local {
		return "Local" // its String may be the value of $TZ
	}
	abbreviation, _ := t.Zone()
	start, end := t.ZoneBounds()
	if location != time.UTC && location.String() == abbreviation && start.IsZero() && end.IsZero() {
		return ""
	}
	return location.String()
}

// locations caches time.LoadLocation, which reads a file. It holds nil for an unknown name.
var locations struct {
	byName sync.Map
	count  atomic.Int32
}

// maxLocations is above the size of the time zone database. It bounds the cache
// when the names come from crafted data.
const maxLocations = 1024

// loadLocation returns the location with this name, or nil.
func loadLocation(name string) *time.Location {
	const maxName = 128
	switch {
	case name == "" || len(name) > maxName:
		return nil
	case name == "Local":
		return time.Local // a program may assign to it, so it is not cached
	}
	if cached, ok := locations.byName.Load(name); ok {
		return cached.(*time.Location)
	}
	location, _ := time.LoadLocation(name)
	if locations.count.Load() < maxLocations {
		locations.count.Add(1)
		locations.byName.Store(name, location)
	}
	return location
}

// A locationRef is the proxy of a *time.Location. The zero one stands for nil.
type locationRef struct {
	Name   string
	Fixed  bool
	Offset int // if Fixed
}

func locationToName(l **time.Location) (locationRef, error) {
	if *l == nil {
		return locationRef{}, nil
	}
	t := time.Unix(0, 0).In(*l)
	name := locationName(t)
	if name == "" {
		abbreviation, offset := t.Zone()
		return locationRef{abbreviation, true, offset}, nil
	}
	if loadLocation(name) == nil {
		return locationRef{}, errs.Because(ErrType, "the location %q is not in the time zone database", name)
	}
	return locationRef{Name: name}, nil
}

func locationFromName(l **time.Location, ref *locationRef) error {
	if ref.Fixed {
		*l = time.FixedZone(ref.Name, ref.Offset)
		return nil
	}
	*l = loadLocation(ref.Name)
	if *l == nil && ref.Name != "" {
		return errs.Because(ErrCorrupt, "the location %q is not in the time zone database", ref.Name)
	}
	return nil
}
