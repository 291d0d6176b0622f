package index

// A Text is a key as a caller passes it or as a journal holds it.
type Text interface{ string | []byte }

// KeyAlphabet has the characters that a key may contain.
const KeyAlphabet = "0123456789abcdefghijklmnopqrstuvwxyz_-"

var inKey = func() (table [256]bool) {
	for _, c := range KeyAlphabet {
		table[c] = true
	}
	return table
}()

// ValidKey reports whether key has 1 to limit characters of [KeyAlphabet], which
// makes it safe as a file name and as a field of the journal.
func ValidKey[T Text](key T, limit int) bool {
	if len(key) == 0 || len(key) > limit {
		return false
	}
	for i := range len(key) {
		if !inKey[key[i]] {
			return false
		}
	}
	return true
}
