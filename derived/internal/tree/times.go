package tree

import (
	"encoding/binary"
	"slices"
	"time"
)

// Times returns the modification time of each entry, for [Layout.Times], or nil
// if all of them are l.ModTime.
//
// The root comes first, then the entries in the order of the stream. Each is two
// signed varints: its Unix seconds and its nanoseconds, less those of the entry
// before it, or of l.ModTime.
func (l *Listing) Times() []byte {
	if !slices.ContainsFunc(l.entries, func(e entry) bool { return !e.modTime.Equal(l.ModTime) }) {
		return nil
	}
	var times []byte
	last := l.ModTime
	for _, e := range l.entries {
		times = binary.AppendVarint(times, e.modTime.Unix()-last.Unix())
		times = binary.AppendVarint(times, int64(e.modTime.Nanosecond()-last.Nanosecond()))
		last = e.modTime
	}
	return times
}

// A timeReader decodes what Times has encoded.
type timeReader struct {
	rest []byte
	last time.Time
}

// next returns the next entry's time. Once the bytes run out, it repeats the last.
func (r *timeReader) next() time.Time {
	var step [2]int64
	for i := range step {
		value, n := binary.Varint(r.rest)
		if n <= 0 {
			return r.last
		}
		step[i], r.rest = value, r.rest[n:]
	}
	r.last = time.Unix(r.last.Unix()+step[0], int64(r.last.Nanosecond())+step[1])
	return r.last
}
