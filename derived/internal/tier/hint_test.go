package tier

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"testing"

	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/check"
)

func sampleRoot() root { return root{[]hintID{{1}, {2}}, []packRef{{hintID{3}, 5000}}} }

func sampleList() list {
	ref := &packRef{sha256.Sum256([]byte("pack")), 5000}
	return list{
		{Identity: Identity{Name: "absent"}},
		{Identity: Identity{Name: "loose"}, recordSize: 90},
		{Identity: Identity{"packed", map[string]string{"": "\x00", "os": "linux"}}, recordSize: 4000, pack: ref, place: 7},
		{Identity: Identity{Name: "apart"}, recordSize: 100, pack: ref, contentSize: 6 << 30, digest: sha256.Sum256(nil)},
	}
}

func sampleHistory() history {
	return history{sha256.Sum256(nil), []variant{{2, map[string]string{"rev": "b"}}, {1, map[string]string{"rev": "a", "os": "linux"}}}}
}

type encoder interface{ encode() []byte }

// testBody checks that v comes back, and that a body with any byte missing or added does not.
func testBody[T encoder](t *testing.T, v T, decode func([]byte) (T, error)) {
	body := v.encode()
	check.Equal(t, "decoded", check.Must(decode(body)), v)
	for n := range body {
		_, err := decode(body[:n])
		check.Is(t, err, errHint)
	}
	_, err := decode(append(body, 0))
	check.Is(t, err, errHint)
}

func TestHintsComeBackOnlyWhole(t *testing.T) {
	testBody(t, sampleRoot(), decodeRoot)
	testBody(t, sampleList(), decodeList)
	testBody(t, pack{[]byte("one"), {}, []byte("three")}, decodePack)
	testBody(t, sampleHistory(), decodeHistory)
}

func TestEnvelopeDetectsEveryFlipAndCut(t *testing.T) {
	pool, body := new(zstdpool.Pool), sampleList().encode()
	b := seal(pool, listMagic, body)
	check.Equal(t, "body", check.Must(unseal(pool, listMagic, b)), body)
	_, err := unseal(pool, packMagic, b)
	check.Is(t, err, errHint)
	for i := range b {
		_, err := unseal(pool, listMagic, b[:i])
		check.Is(t, err, errHint)
		flipped := slices.Clone(b)
		flipped[i] ^= 1 << (i % 8)
		_, err = unseal(pool, listMagic, flipped)
		check.Is(t, err, errHint)
	}
}

// fuzzBody checks that what decodes comes back the same from its encoding.
func fuzzBody[T encoder](f *testing.F, seed T, decode func([]byte) (T, error)) {
	f.Add(seed.encode())
	f.Fuzz(func(t *testing.T, body []byte) {
		if v, err := decode(body); err == nil {
			once := v.encode()
			check.Equal(t, "encoding", check.Must(decode(once)).encode(), once)
		}
	})
}

func FuzzRoot(f *testing.F)    { fuzzBody(f, sampleRoot(), decodeRoot) }
func FuzzList(f *testing.F)    { fuzzBody(f, sampleList(), decodeList) }
func FuzzPack(f *testing.F)    { fuzzBody(f, pack{[]byte("one"), {}}, decodePack) }
func FuzzHistory(f *testing.F) { fuzzBody(f, sampleHistory(), decodeHistory) }

// FuzzEnvelope adds the checksum itself, or the fuzzer would never get past it.
func FuzzEnvelope(f *testing.F) {
	pool := new(zstdpool.Pool)
	b := seal(pool, listMagic, bytes.Repeat([]byte("body "), 20))
	f.Add(b[:len(b)-4])
	f.Fuzz(func(t *testing.T, b []byte) {
		if body, err := unseal(pool, listMagic, withChecksum(b)); err == nil && len(body) > maxHint {
			t.Errorf("a body of %d bytes", len(body))
		}
	})
}
