package lrudisk

import "errors"

// Release 1 gave keys that hold a URL, a big.Rat or a big.Float an inexact
// encoding. Its entries stay under that one until their keys are next written.

// legacyEntry returns the cache's key for what release 1 stored under key, if
// that differs from [Typed.entry].
func (t *Typed[K, V]) legacyEntry(key K) (entry string, ok bool) {
	encoded, ok := t.keys.LegacyEncoding(key)
	if !ok {
		return "", false
	}
	return hashKey(append(t.prefix[:], encoded...)), true
}

// readKey calls read for the entry of key and, after a miss, for its legacy entry.
func (t *Typed[K, V]) readKey(key K, entry string, read func(entry string, why purpose) ([]byte, V, error)) (V, error) {
	_, value, err := read(entry, forGet)
	if !errors.Is(err, ErrNotFound) {
		return value, err
	}
	if legacy, ok := t.legacyEntry(key); ok {
		_, value, err = read(legacy, forGet)
	}
	return value, err
}

// removeLegacy keeps an older value of key from showing once the newer is gone.
func (t *Typed[K, V]) removeLegacy(key K) error {
	if legacy, ok := t.legacyEntry(key); ok {
		return t.cache.remove(legacy)
	}
	return nil
}
