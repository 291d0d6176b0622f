package journal

import (
	"bytes"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/store/word"
)

const testStamp = 99

// A memoryFile is a file of fixed size.
type memoryFile []byte

func (f memoryFile) WriteAt(p []byte, at int64) (int, error) { return copy(f[at:], p), nil }

// overwriting returns a journal whose records set three keys in turn, and what it
// holds after each.
func overwriting(t testing.TB, size, records int) (data []byte, states []map[string]string) {
	data = make([]byte, size)
	check.OK(t, Format(memoryFile(data), size, testID, testStamp))
	j := attach(t, data)
	states = append(states, replayed(j))
	for i := range records {
		check.OK(t, j.Append(setOp(strconv.Itoa(i%3), strings.Repeat(strconv.Itoa(i), 20)), new(Backoff)))
		states = append(states, replayed(j))
	}
	return data, states
}

func TestAnyWrongByteCostsAtMostOneKey(t *testing.T) {
	for _, seal := range []bool{false, true} {
		sound, states := overwriting(t, 256, 5)
		if seal {
			check.OK(t, attach(t, sound).Seal(0))
		}
		want := states[len(states)-1]
		for at := range sound {
			for _, diff := range []byte{1, 2, 8, 0x80, 0xff} {
				data := bytes.Clone(sound)
				data[at] ^= diff
				j, loss, err := Salvage(data, testID, &anySchema, 0, seal)
				if err != nil || loss.Torn {
					t.Fatalf("byte %d ^ %#x: %+v, %v", at, diff, loss, err)
				}
				got := replayed(j)
				maps.DeleteFunc(got, func(key, value string) bool { return want[key] == value })
				if len(got) > 0 || len(replayed(j)) < len(want)-1 {
					t.Fatalf("byte %d ^ %#x: replayed %q, want %q", at, diff, replayed(j), want)
				}
			}
		}
	}
}

func TestUnwrittenSectorLeavesAPrefixOnlyAfterARestart(t *testing.T) {
	sound, states := overwriting(t, 4096, 60)
	for at := sectorSize; at < attach(t, sound).Used(); at += sectorSize {
		data := bytes.Clone(sound)
		clear(data[at : at+sectorSize])
		if _, _, err := Salvage(bytes.Clone(data), testID, &anySchema, testStamp, false); err == nil {
			t.Errorf("sector at %d: salvaged without a restart", at)
		}
		j, loss, err := Salvage(data, testID, &anySchema, testStamp+1, false)
		check.OK(t, err)
		if !loss.Torn || !slices.ContainsFunc(states, func(s map[string]string) bool { return maps.Equal(s, replayed(j)) }) {
			t.Errorf("sector at %d: %+v, with %q", at, loss, replayed(j))
		}
	}
}

func TestGarbledRecordIsNotSalvaged(t *testing.T) {
	data, _ := overwriting(t, 4096, 60)
	copy(data[stampedSize+word.Size:], "garbled")
	if _, loss, err := Salvage(data, testID, &anySchema, 0, false); err == nil {
		t.Errorf("salvaged with %+v", loss)
	}
}

func FuzzSalvage(f *testing.F) {
	seed, _ := overwriting(f, 256, 5)
	f.Add(seed, false)
	f.Fuzz(func(t *testing.T, data []byte, wantSealed bool) {
		j, _, err := Salvage(append(make([]byte, 0, len(data)+64), data...), testID, &anySchema, 0, wantSealed)
		if err != nil {
			return
		}
		copied := make([]byte, Size(0, len(j.Mem().Batch())))
		check.OK(t, FormatSealed(memoryFile(copied), len(copied), testID, testStamp, j.Mem().Batch()))
		check.Equal(t, "the copy", replayed(attach(t, copied)), replayed(j))
	})
}
