package accesslog

import (
	"encoding/binary"
	"time"

	"github.com/larder/larder/internal/store/word"
)

// A Kind says what a [Record] tells of.
type Kind uint8

// The values are those of the format.
const (
	Hit     Kind = iota + 1 // an access with a lease, which counts as a hit
	Use                     // the same, but it does not count
	Miss                    // has no Object
	Release                 // the end of the session's lease on the object
	Leave                   // the end of all its leases; has no Object

	abandoned Kind = 0xff
)

// A Record is one thing that a session has done.
type Record struct {
	Kind    Kind
	Object  [16]byte
	Session uint64
	Time    int64         // in Unix nanoseconds
	Grace   time.Duration // how long files outlast the session's leases
}

// A slot is the place of a record in the file. Its numbers are little-endian:
//
//	object(16) session(8) time(8) grace(8) seal(8)
//	seal: checksum<<8 | kind, or zero while the record is open
type slot [recordSize]byte

const (
	sessionOffset = 16
	timeOffset    = sessionOffset + word.Size
	graceOffset   = timeOffset + word.Size
	sealOffset    = graceOffset + word.Size
	recordSize    = sealOffset + word.Size
)

var le = binary.LittleEndian

func (s *slot) seal() word.Word { return word.At(s[:], sealOffset) }

func (s *slot) time() int64 { return int64(le.Uint64(s[timeOffset:])) }

// write fills in a slot that the caller has reserved, and reports false if it has been abandoned.
func (s *slot) write(fileID uint64, r *Record) bool {
	copy(s[:], r.Object[:])
	le.PutUint64(s[sessionOffset:], r.Session)
	le.PutUint64(s[timeOffset:], uint64(r.Time))
	le.PutUint64(s[graceOffset:], uint64(r.Grace))
	return s.seal().CompareAndSwap(0, s.sealFor(fileID, r.Kind))
}

// abandon seals the slot unless its writer has.
func (s *slot) abandon() {
	if s.seal().Load() == 0 { // which spares most pages a write
		s.seal().CompareAndSwap(0, uint64(abandoned))
	}
}

// read reports whether the slot has a whole record.
func (s *slot) read(fileID uint64, r *Record) bool {
	seal := s.seal().Load()
	r.Kind = Kind(seal)
	if r.Kind < Hit || r.Kind > Leave || seal != s.sealFor(fileID, r.Kind) {
		return false
	}
	r.Object = [16]byte(s[:])
	r.Session, r.Time, r.Grace = le.Uint64(s[sessionOffset:]), s.time(), time.Duration(le.Uint64(s[graceOffset:]))
	return true
}

func (s *slot) sealFor(fileID uint64, kind Kind) uint64 {
	const odd = 0x9e3779b97f4a7c15
	sum := (fileID + uint64(kind)) * odd
	for at := 0; at < sealOffset; at += word.Size {
		sum = (sum ^ sum>>32 ^ le.Uint64(s[at:])) * odd
	}
	return sum&^0xff | uint64(kind)
}
