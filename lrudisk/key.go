package lrudisk

import (
	"crypto/sha256"
	"encoding/hex"

	"github.com/larder/larder/internal/errs"
)

const (
	maxShortKey = 64
	maxLongKey  = 120
)

// Key turns any string, such as a URL, into a valid key: its SHA-256 in
// hexadecimal, which is also how Coil and Glide name their entries.
func Key(s string) string { return hashKey([]byte(s)) }

func hashKey(b []byte) string {
	sum := sha256.Sum256(b)
	return hex.EncodeToString(sum[:])
}

// A text is a key as a caller passes it or as a journal holds it.
type text interface{ string | []byte }

var inKey = func() (table [256]bool) {
	for _, c := range "abcdefghijklmnopqrstuvwxyz0123456789_-" {
		table[c] = true
	}
	return table
}()

// validKey is what makes a key safe as a file name and as a journal field.
func validKey[T text](key T, limit int) bool {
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

func (o *Options) checkKey(key string) error {
	limit := maxShortKey
	if o.LongKeys {
		limit = maxLongKey
	}
	if validKey(key, limit) {
		return nil
	}
	return errs.Because(ErrInvalid, "a key must match [a-z0-9_-]{1,%d} (lrudisk.Key makes one of any string)", limit)
}
