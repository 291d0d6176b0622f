// Package manifest encodes the list of a store's layers:
//
//	header(8) fingerprint(16) epoch(8) { kind(1) id(8) size(8) tail(8) } crc(4)
//
// The header is four letters and the version as a big-endian uint32, as in
// every file of a store. All other numbers are little-endian.
package manifest

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/larder/larder/internal/crc32c"
)

const (
	header     = "MTAM\x00\x00\x00\x01"
	prefixSize = HeaderSize + 16 + 8
	entrySize  = 25
	sumSize    = 4

	// HeaderSize is the length of the header that every file begins with.
	HeaderSize = 8
	// MaxSize is the length of the longest manifest.
	MaxSize = 1 << 20
)

// The ends of the names of layer files.
const (
	JournalSuffix = ".journal"
	RunSuffix     = ".run"
)

// ErrNewer reports a later version of the format. All other errors are damage.
var ErrNewer = errors.New("written by a newer version of larder")

var (
	errHeader    = errors.New("wrong magic number or version")
	errChecksum  = errors.New("checksum mismatch")
	errMalformed = errors.New("malformed manifest")
)

var le = binary.LittleEndian

// CheckHeader fails unless data, which has [HeaderSize] bytes or more, begins
// with the header want.
func CheckHeader(data []byte, want string) error {
	switch got := data[:HeaderSize]; {
	case string(got) == want:
		return nil
	case string(got[:4]) == want[:4] && string(got) > want:
		return ErrNewer
	}
	return errHeader
}

// A Kind says what a layer's file holds.
type Kind byte

// The kinds, in the order in which a manifest lists them.
const (
	Journal Kind = 'J'
	Run     Kind = 'R' // a sorted table with tombstones
	Bottom  Kind = 'B' // a sorted table without tombstones; there is at most one
)

// An Entry describes one layer.
type Entry struct {
	Kind Kind
	ID   uint64
	Size uint64
	Tail uint64 // the file's last eight bytes, which identify its content
}

// NewID returns a random number whose last byte on disk is not zero.
func NewID() uint64 { return rand.Uint64() | 1<<63 }

// Name returns the name of the layer's file.
func (e Entry) Name() string {
	var id [8]byte
	binary.BigEndian.PutUint64(id[:], e.ID)
	if e.Kind == Journal {
		return hex.EncodeToString(id[:]) + JournalSuffix
	}
	return hex.EncodeToString(id[:]) + RunSuffix
}

// IsLayerName reports whether a file of that name holds a layer.
func IsLayerName(name string) bool {
	return strings.HasSuffix(name, JournalSuffix) || strings.HasSuffix(name, RunSuffix)
}

// IndexOf returns the index of the entry whose file has that name, or -1.
func IndexOf(entries []Entry, name string) int {
	return slices.IndexFunc(entries, func(e Entry) bool { return e.Name() == name })
}

// A Manifest lists the layers of a store.
type Manifest struct {
	Fingerprint [16]byte // of the key and value types
	Epoch       uint64   // changes whenever content is dropped
	Entries     []Entry  // newest first
}

// Encode returns the content of the manifest's file.
func (m Manifest) Encode() []byte {
	data := append([]byte(header), m.Fingerprint[:]...)
	data = le.AppendUint64(data, m.Epoch)
	for _, e := range m.Entries {
		data = append(data, byte(e.Kind))
		data = le.AppendUint64(le.AppendUint64(le.AppendUint64(data, e.ID), e.Size), e.Tail)
	}
	return withChecksum(data)
}

func withChecksum(data []byte) []byte {
	return le.AppendUint32(data, crc32c.Checksum(data))
}

// Decode is the inverse of [Manifest.Encode].
func Decode(data []byte) (m Manifest, err error) {
	end := len(data) - sumSize
	if end < HeaderSize || crc32c.Checksum(data[:end]) != le.Uint32(data[end:]) {
		return m, errChecksum
	}
	if err := CheckHeader(data, header); err != nil {
		return m, err
	}
	if end < prefixSize || (end-prefixSize)%entrySize != 0 {
		return m, errMalformed
	}
	m.Fingerprint, m.Epoch = [16]byte(data[HeaderSize:]), le.Uint64(data[prefixSize-8:])
	above := Journal
	for rest := data[prefixSize:end]; len(rest) > 0; rest = rest[entrySize:] {
		e := Entry{Kind(rest[0]), le.Uint64(rest[1:]), le.Uint64(rest[9:]), le.Uint64(rest[17:])}
		inOrder := e.Kind == Journal && above == Journal || (e.Kind == Run || e.Kind == Bottom) && above != Bottom
		if !inOrder {
			return m, errMalformed
		}
		m.Entries, above = append(m.Entries, e), e.Kind
	}
	return m, nil
}
