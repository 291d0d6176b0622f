package metacache

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"io"
)

// A Token sums up the conditions under which a cache's entries hold. Entries
// stored under one token are never seen under another.
type Token [20]byte

// String returns the 40 lower-case hex digits that name the token's file.
func (t Token) String() string { return hex.EncodeToString(t[:]) }

// TokenOf returns the token of a list of strings. The boundaries count:
// ("ab", "c") and ("a", "bc") differ. The result is the same in every process
// and every release.
func TokenOf(parts ...string) Token {
	h := sha256.New()
	var length [8]byte
	for _, part := range parts {
		binary.BigEndian.PutUint64(length[:], uint64(len(part)))
		_, _ = h.Write(length[:]) // a hash never fails
		_, _ = io.WriteString(h, part)
	}
	return Token(h.Sum(nil))
}

// parseToken accepts exactly what String returns.
func parseToken(s string) (Token, bool) {
	raw, err := hex.DecodeString(s)
	if err != nil || len(raw) != len(Token{}) {
		return Token{}, false
	}
	return Token(raw), Token(raw).String() == s
}
