package catalog

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/larder/larder/derived/internal/session"
)

// The index is one ordered key space. A key's first byte is its table, and its numbers are
// big-endian so that they sort. docs/formats/derived.md gives the values.
const (
	tableState      = 'S' // -                  the state
	tableHeader     = 'I' // -                  the header
	tableSpare      = 'z' // -                  a copy of it, far enough away to escape the same damage
	tableClock      = 'H' // -                  the clock
	tableAgenda     = 'J' // -                  the agenda
	tableObjects    = 'O' // ID                 a record
	tableUsages     = 'A' // ID                 its usage
	tableTimes      = 'M' // ID                 the times of a tree's entries
	tableCurrent    = 'K' // slot               ID of the current object
	tableSuperseded = 'U' // slot, digest, ID   an object that other content has replaced
	tableQueues     = 'Q' // group, tick        ID; each group in the order of access
	tableCounts     = 'N' // group              how many objects it has
	tableCrowded    = 'X' // group              a name that leases have kept above its limit
	tableRemoved    = 'Z' // ID                 a removed object that is still leased
	tableBlobs      = 'B' // digest, storage    a blob
	tableFiles      = 'F' // number             a file that is wanted
	tableHolders    = 'L' // session            its PathGrace, while its leases count
	tableGraces     = 'D' // session            afterwards, the end of its period of grace
	tableExpiries   = 'G' // time, key          an entry that is to go then
	tableTrash      = 'T' // session            files that it may not have deleted yet
	tableClaims     = 'C' // slot               who is building it
	tableWitnesses  = 'E' // session            it was alive when the index was damaged
)

// key joins a table and the parts of a key in it.
func key(table byte, parts ...[]byte) []byte {
	k := append(make([]byte, 0, 40), table)
	for _, part := range parts {
		k = append(k, part...)
	}
	return k
}

func bigEndian(n uint64) []byte { return binary.BigEndian.AppendUint64(make([]byte, 0, 8), n) }

// prefixEnd returns the least key above all that start with prefix, whose table is not 0xff.
func prefixEnd(prefix []byte) []byte {
	n := len(prefix)
	for prefix[n-1] == 0xff {
		n--
	}
	end := slices.Clone(prefix[:n])
	end[n-1]++
	return end
}

func sessionKey(table byte, id session.ID) []byte { return key(table, bigEndian(uint64(id))) }

func sessionOf(k []byte) session.ID { return session.ID(binary.BigEndian.Uint64(k)) }

func queueKey(g group, tick uint64) []byte { return key(tableQueues, g[:], bigEndian(tick)) }

func blobKey(digest [32]byte, s Storage) []byte { return key(tableBlobs, digest[:], []byte{byte(s)}) }

// A Slot stands for a name with a full set of attributes. At most one object is current in it.
type Slot [16]byte

// SlotOf returns the slot of a name with exactly these attributes.
func SlotOf(name string, attrs map[string]string) Slot {
	parts := append(make([]string, 0, 9), name)
	for _, k := range sortedKeys(make([]string, 0, 4), attrs) {
		parts = append(parts, k, attrs[k])
	}
	return digestOf(parts...)
}

// A group stands for a set of objects that one limit bounds: all of them, those of a name,
// or those of a name that have one value of one attribute.
type group [16]byte

var everything group

func nameGroup(name string) group { return digestOf(name) }

func attrGroup(name, attr, value string) group { return digestOf(name, attr, value) }

// digestOf hashes strings so that different lists differ.
func digestOf(parts ...string) [16]byte {
	b := make([]byte, 0, 256)
	for _, part := range parts {
		b = append(binary.AppendUvarint(b, uint64(len(part))), part...)
	}
	sum := sha256.Sum256(b)
	return [16]byte(sum[:16])
}

// sortedKeys returns the keys of attrs in order, in the space of buf if that is enough.
func sortedKeys(buf []string, attrs map[string]string) []string {
	keys := buf[:0]
	for k := range attrs {
		keys = append(keys, k)
	}
	slices.Sort(keys)
	return keys
}
