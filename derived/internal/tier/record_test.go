package tier

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"hash/crc32"
	"io/fs"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/crc32c"
)

func sampleRecord() record {
	return record{Object{
		Name:       "lib/\x00\xffname",
		Attrs:      map[string]string{"os": "linux", "": "", "flags": "-O2"},
		EvictBy:    "os",
		Compressed: true,
		Size:       6 << 30,
		Digest:     sha256.Sum256([]byte("content")),
		Mode:       fs.ModeDir | 0o750,
		ModTime:    time.Date(1492, 10, 12, 1, 2, 3, 4, time.UTC),
	}, []byte("packed")}
}

func mustEncode(t testing.TB, r record) []byte {
	t.Helper()
	b, err := r.encode()
	check.OK(t, err)
	return b
}

func withChecksum(body []byte) []byte {
	return binary.BigEndian.AppendUint32(slices.Clone(body), crc32c.Checksum(body))
}

func TestRecordKeepsAllButSpecialModeBits(t *testing.T) {
	want := sampleRecord()
	sent := want
	sent.Mode |= fs.ModeSetuid
	got, err := decodeRecord(mustEncode(t, sent), want.Name, want.Attrs)
	if diff := cmp.Diff(want, got, cmp.AllowUnexported(record{})); err != nil || diff != "" {
		t.Errorf("decodeRecord: %v (-want +got):\n%s", err, diff)
	}
}

func TestRecordDetectsEveryFlipAndCut(t *testing.T) {
	r := sampleRecord()
	b := mustEncode(t, r)
	for i := range b {
		if _, err := decodeRecord(b[:i], r.Name, r.Attrs); err == nil {
			t.Errorf("accepted the first %d bytes", i)
		}
		for bit := range 8 {
			b[i] ^= 1 << bit
			if _, err := decodeRecord(b, r.Name, r.Attrs); err == nil {
				t.Errorf("accepted a flip of bit %d of byte %d", bit, i)
			}
			b[i] ^= 1 << bit
		}
	}
}

func TestRecordRefusesInvalidFields(t *testing.T) {
	r := sampleRecord()
	for _, tc := range []struct {
		field  string
		offset int
		value  byte
		want   string
	}{
		{"version", 7, 2, "unknown version 2"},
		{"unknown flag", 8, 1, "invalid header"},
		{"inline flag", 9, 0, "contradicts"},
		{"set-user-ID", 10, 0x08, "invalid header"},
		{"nanoseconds", 12, 0xff, "invalid header"},
		{"size", 24, 0x80, "invalid header"},
		{"name", 68, 'X', "another name"},
		{"evictBy", len(mustEncode(t, r)) - len("spacked") - crc32.Size, 'X', "elimination attribute"},
	} {
		b := mustEncode(t, r)
		b[tc.offset] = tc.value
		_, err := decodeRecord(withChecksum(b[:len(b)-crc32.Size]), r.Name, r.Attrs)
		if err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%s: got %v, want an error with %q", tc.field, err, tc.want)
		}
	}
}

func TestOversizedRecordIsNotWritten(t *testing.T) {
	r := record{Object: Object{Name: strings.Repeat("n", maxRecord)}}
	if _, err := r.encode(); err == nil {
		t.Error("encoded a record that no reader would accept")
	}
}

func TestIdentitiesNeverMeet(t *testing.T) {
	all := []Object{
		{Name: "a"},
		{Name: "ab"},
		{Name: "a", Attrs: map[string]string{"": ""}},
		{Name: "a", Attrs: map[string]string{"b": ""}},
		{Name: "a", Attrs: map[string]string{"": "b"}},
		{Name: "a", Attrs: map[string]string{"b": "", "c": ""}},
		{Name: "a", Attrs: map[string]string{"b": "c"}},
		{Name: "a", Attrs: map[string]string{"bc": ""}},
	}
	for i, a := range all {
		for j, b := range all {
			_, err := decodeRecord(mustEncode(t, record{Object: a}), b.Name, b.Attrs)
			sameKey := recordKey(a.Name, a.Attrs) == recordKey(b.Name, b.Attrs)
			if sameKey != (i == j) || (err == nil) != (i == j) {
				t.Errorf("%q %q against %q %q: same key %v, error %v", a.Name, a.Attrs, b.Name, b.Attrs, sameKey, err)
			}
		}
	}
}

// FuzzRecord checks that a record has one spelling. It adds the checksum
// itself, or the fuzzer would never get past it.
func FuzzRecord(f *testing.F) {
	r := sampleRecord()
	for _, inline := range [][]byte{r.inline, nil} {
		b := mustEncode(f, record{r.Object, inline})
		f.Add(b[:len(b)-crc32.Size])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		b := withChecksum(body)
		if got, err := decodeRecord(b, r.Name, r.Attrs); err == nil && !bytes.Equal(mustEncode(t, got), b) {
			t.Errorf("%x decodes to %+v, which encodes differently", b, got)
		}
	})
}
