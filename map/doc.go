// Package sortedmap is a map that keeps its keys in order, and a compact
// serialized form of it that can be searched without being loaded.
//
// The import path ends in "map", which is a keyword, so name the import:
//
//	import sortedmap "github.com/larder/larder/map"
//
//	var ages sortedmap.Map[string, int]
//	ages.Set("Bo", 41)
//	ages.Set("Al", 29)
//	for name, age := range ages.All() {
//		fmt.Println(name, age) // Al 29, then Bo 41
//	}
//
// A [Map] is a B+tree in memory. Its zero value is ready for use, it needs no
// comparison function, it may be changed while it is being iterated over, and
// [Map.Clone] takes a snapshot in constant time. It finds entries by position too
// ([Map.At], [Map.Rank]), is a JSON object in key order, and prints as a map does.
//
// [Map.WriteTo] and [Map.MarshalBinary] serialize a Map. The same entries give
// the same bytes on every platform. [Map.ReadFrom] loads them into a Map again;
// [Attach] instead returns a [Table], which answers from the bytes where they
// lie: in an embedded file, say, or a memory mapping. A Table verifies each part
// of the data when it first needs it, and reports damage as [ErrCorrupt], never
// as a wrong value or a missing key.
//
// # Keys
//
// A key is made of the following, and sorts as shown:
//
//   - booleans, false first;
//   - integers and floats, as by [cmp.Compare]: NaN is one key, the lowest, and
//     -0 is the same key as 0;
//   - strings and byte slices, as by [bytes.Compare], so that the 4-byte and the
//     16-byte form of a net.IP are two keys;
//   - [time.Time], by instant;
//   - arrays, slices and structs, element by element, unexported fields included;
//   - [net/netip.Addr], AddrPort and Prefix, as by their Compare;
//   - [math/big.Int], Rat and Float, as by their Cmp;
//   - [net/url.URL], by its String, though two that differ in a field are two keys;
//   - other types with MarshalBinary and UnmarshalBinary methods, by their bytes;
//   - pointers to times, big numbers, URLs and such other types: nil first, and
//     then by what they point to.
//
// A type's own Compare or Less method is never called. So if a type of yours
// marshals itself, its marshaled bytes alone decide its order and which keys are
// equal. Little-endian numbers, varints or decimal text will not sort by value, and
// [Map.Range] will then miss entries. Write big-endian numbers of fixed width, or
// drop the methods and let the fields sort. (A number, a string or a byte array
// keeps its natural order whatever methods it has.)
//
// A Map keeps a copy of each key, so a slice or a big number may be reused after it
// has served as one. The keys that a Map hands out are equal to those that were
// set, but a time is in UTC, an empty slice may be nil, and a big.Float has
// whatever precision holds its value.
//
// # Values
//
// In memory a value may be of any type. To be serialized, it must read back
// equal to what was stored:
//
//   - Plain data of fixed width (booleans, numbers, and arrays and structs of
//     them, unexported fields included) is packed.
//   - A string or a byte slice is stored as it is.
//   - The rest is MessagePack: slices, maps, pointers, times and other structs.
//   - A type with MarshalBinary and UnmarshalBinary methods, or with those of the
//     msgpack package, encodes itself. GobEncode and MarshalText serve for a type
//     that could not be stored otherwise. A method that a struct shares with an
//     embedded field is not used, since it might drop the other fields.
//
// A time keeps its offset and the name of its zone, and also its location where the
// reading machine knows it. A URL keeps every field. A [sync.Mutex], RWMutex or
// WaitGroup is read back in its zero state. A [sync.Once] that was done is read
// back done, so if you leave out a field that it fills, leave out the Once too.
//
// An any keeps the type that it holds if that is predeclared; or a time, a duration,
// a big number, a URL, a netip type, a Regexp, a json.Number or a json.RawMessage;
// or a slice, array, map or pointer of such types. Any other is [ErrType].
//
// A func, a channel, an interface with methods, a map whose keys are pointers,
// and an unexported field outside plain data are refused with [ErrType] and the
// name of the field. The tag `msgpack:"-"` leaves a field out. [Encoded] brings an
// encoding for a type that is refused, such as a protobuf message.
//
// These differences remain between a value and what is read back. A predeclared
// number directly inside an any becomes an int64, a uint64 or a float64. A time
// loses its monotonic clock reading. Two pointers to one variable point to two
// copies; so a time outside UTC and Local is Equal but not ==, which matters if it
// is the key of a built-in map.
//
// # Limits
//
// A Map of up to 8 entries takes about 1 KiB beside them. After that it grows by
// nodes of 120 entries, within which values are moved, so hold large ones by pointer.
//
// When serialized, a key may take 64 KiB and a value 256 MiB, and either may be
// nested 10,000 deep. More than that, or a cycle, is [ErrTooLarge].
package sortedmap
