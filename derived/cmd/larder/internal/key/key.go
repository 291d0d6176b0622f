// Package key lists all that a command's result depends on, hashes that, and
// says how two such lists differ.
//
//	m := key.Material(nil).Add(key.Argument, "", "-O2").AddFiles(key.Input, files)
//	name, reasons := m.Key(), key.Differences(last, m)
package key

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"iter"
	"slices"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
)

// Length is the number of hexadecimal digits in a key.
const Length = 40

// Material is what a key is made from: a series of parts. Each is its kind, and then
// a name and a value, both after their length as an unsigned varint.
type Material []byte

// A Kind says what a part of the material is.
type Kind byte

// These kinds are known before the command runs.
const (
	System     Kind = 's'
	Argument   Kind = 'a'
	Executable Kind = 'x'
	Variable   Kind = 'v' // only the digest, since a variable may be a secret
	Attribute  Kind = 't'
	Output     Kind = 'o'
	Depfile    Kind = 'd'
	SystemDir  Kind = 'y' // where a link to system headers leads
	Stdin      Kind = '0'
	Input      Kind = 'i'
)

// These kinds are learned from a run.
const (
	Reported Kind = 'r' // an input that the depfile names
	Partial  Kind = 'p' // an output of which the command left something as it was
	Written  Kind = 'w' // a path that it did write there
	Kept     Kind = 'k' // a file that it did not
	Updated  Kind = 'u' // an output file, as it was before the command read and rewrote it
	Checkout Kind = 'c' // the checkout's own path, if the result holds that
)

// Add appends a part, as append does.
func (m Material) Add(k Kind, name, value string) Material {
	return appendField(appendField(append(m, byte(k)), name), value)
}

// AddFiles appends a part for each file.
func (m Material) AddFiles(k Kind, files []inputs.File) Material {
	const typicalSize = 96
	m = slices.Grow(m, typicalSize*len(files))
	var value []byte
	for _, file := range files {
		value = append(value[:0], byte(file.Kind))
		value = append(value, file.Digest[:]...)
		value = append(value, file.Link...)
		m = appendField(appendField(append(m, byte(k)), file.Path), value)
	}
	return m
}

func appendField[T string | []byte](m Material, field T) Material {
	return append(binary.AppendUvarint(m, uint64(len(field))), field...)
}

// Key returns the hash of m.
func (m Material) Key() string {
	digest := sha256.Sum256(m)
	return hex.EncodeToString(digest[:Length/2])
}

// Names returns the names of the parts of one kind.
func (m Material) Names(k Kind) (names []string) {
	for p := range m.parts() {
		if p.kind == k {
			names = append(names, p.name)
		}
	}
	return names
}

type part struct {
	kind        Kind
	name, value string
}

// parts yields the parts, as far as they are well formed.
func (m Material) parts() iter.Seq[part] {
	return func(yield func(part) bool) {
		for rest := m; len(rest) > 0; {
			k := Kind(rest[0])
			rest = rest[1:]
			var fields [2]string
			for i := range fields {
				length, n := binary.Uvarint(rest)
				if n <= 0 || length > uint64(len(rest)-n) {
					return
				}
				fields[i], rest = string(rest[n:][:length]), rest[n:][length:]
			}
			if !yield(part{k, fields[0], fields[1]}) {
				return
			}
		}
	}
}
