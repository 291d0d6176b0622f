package derived

import (
	"encoding/hex"
	"fmt"
	"io/fs"
	"time"
)

// Attrs describe how an object was made: the compiler, its flags, a hash of the inputs.
// Keys and values are arbitrary strings. A nil Attrs equals an empty one.
type Attrs map[string]string

// A Version is a label that [Cache.SetVersion] puts on an object and [Cache.Find] selects by.
// The cache gives the numbers no meaning.
type Version struct{ Generation, Revision int }

// An Object describes one saved file or tree.
//
// The content of a tree is a tar archive of it, which Size and Digest describe.
type Object struct {
	ID      ID
	Name    string
	Attrs   Attrs       // nil if there are none
	Version *Version    // nil until SetVersion
	Size    int64       // of the content, before any compression
	Digest  [32]byte    // SHA-256 of the content
	Mode    fs.FileMode // permission bits, and fs.ModeDir for a tree
	ModTime time.Time   // of the file that was saved; for a tree, the latest in it

	Saved, Accessed time.Time
}

// An ID names one object of one cache. No later object gets the same ID, and none has the zero ID.
type ID [16]byte

// ParseID is the inverse of [ID.String].
func ParseID(s string) (ID, error) {
	b, err := hex.DecodeString(s)
	if err != nil || len(b) != len(ID{}) {
		return ID{}, fmt.Errorf("derived: parse ID %q: %w: want 32 hexadecimal digits", s, ErrInvalid)
	}
	return ID(b), nil
}

// String returns the ID as 32 lower-case hexadecimal digits.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText returns the same text as [ID.String].
func (id ID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText is [ParseID] for decoders and flags.
func (id *ID) UnmarshalText(text []byte) error {
	parsed, err := ParseID(string(text))
	if err == nil {
		*id = parsed
	}
	return err
}
