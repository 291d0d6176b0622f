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
// [Map.Clone] takes a snapshot in constant time.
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
//   - strings and byte slices, as by [bytes.Compare];
//   - [time.Time], by instant;
//   - arrays, slices and structs, element by element, unexported fields included;
//   - other types with MarshalBinary and UnmarshalBinary methods, such as
//     [net/netip.Addr], and pointers to them, by their marshaled bytes, whatever
//     Compare method they have.
//
// A Map keeps an encoding of each key, not the key itself, so a slice may be
// reused after it has served as a key. The keys that a Map hands out are equal
// to those that were set, but times are in UTC and an empty slice may be nil.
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
// A func, a channel, an interface with methods, a map whose keys are pointers,
// and an unexported field outside plain data are refused with [ErrType] and the
// name of the field. The tag `msgpack:"-"` leaves a field out. An any may hold
// only nil, a bool, a number, a string, []any or map[string]any.
//
// These differences remain between a value and what is read back: a time keeps
// its instant but is in UTC; a number inside an any is an int64, a uint64 or a
// float64; nil and empty may trade places; and two pointers to one variable
// point to two copies.
//
// # Limits
//
// The first entry allocates room for 60, so hold large values by pointer.
//
// When serialized, a key may take 64 KiB and a value 256 MiB, and either may be
// nested 10,000 deep. More than that, or a cycle, is [ErrTooLarge].
package sortedmap
