// Package tempname names the copy that a restore makes beside its target.
//
//	temp := parent + tempname.New()
//
// A kill can leave such a copy behind, so whatever reads a folder skips these names.
package tempname

import "math/rand/v2"

const (
	prefix = ".larder-"
	digits = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
	length = len(prefix) + 26
)

// New returns a random name.
func New() string {
	name := append(make([]byte, 0, length), prefix...)
	for len(name) < length {
		name = append(name, digits[rand.IntN(len(digits))])
	}
	return string(name)
}

// Is reports whether name is from New, with or without the "~" that a
// replacement in several steps adds.
func Is(name string) bool {
	if len(name) < length || name[:len(prefix)] != prefix || name[length:] != "" && name[length:] != "~" {
		return false
	}
	for _, c := range name[len(prefix):length] {
		if (c < 'A' || c > 'Z') && (c < '2' || c > '7') {
			return false
		}
	}
	return true
}
