package lrudisk

import (
	"crypto/sha256"
	"encoding/hex"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/lrudisk/internal/index"
)

const maxShortKey = 64

// Key turns any string, such as a URL, into a valid key: its SHA-256 in
// hexadecimal, which is also how Coil and Glide name their entries.
func Key(s string) string { return hashKey([]byte(s)) }

func hashKey(b []byte) string {
	sum := sha256.Sum256(b)
	return hex.EncodeToString(sum[:])
}

func (o *Options) maxKeyLen() int {
	if o.LongKeys {
		return index.MaxKeyLen
	}
	return maxShortKey
}

func (o *Options) checkKey(key string) error {
	limit := o.maxKeyLen()
	if index.ValidKey(key, limit) {
		return nil
	}
	return errs.Because(ErrInvalid, "a key must match [a-z0-9_-]{1,%d} (lrudisk.Key makes one of any string)", limit)
}
