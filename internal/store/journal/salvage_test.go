package journal

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/crc32c"
	"github.com/larder/larder/internal/store/word"
)

// overwriting returns a journal whose records set three keys in turn, and what it
// holds after each.
func overwriting(t testing.TB, size, records int) (data []byte, states []map[string]string) {
	data = blankJournal(size)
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
				j, loss, err := Salvage(data, testID, &anySchema, seal)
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

const sectorSize = 512

func TestUnwrittenSectorLeavesAPrefix(t *testing.T) {
	sound, states := overwriting(t, 4096, 60)
	for at := sectorSize; at < attach(t, sound).Used(); at += sectorSize {
		data := bytes.Clone(sound)
		copy(data[at:at+sectorSize], blankJournal(4096)[at:])
		j, loss, err := Salvage(data, testID, &anySchema, false)
		check.OK(t, err)
		if loss != (Loss{Torn: true}) || !slices.ContainsFunc(states, func(s map[string]string) bool { return maps.Equal(s, replayed(j)) }) {
			t.Errorf("sector at %d: %+v, with %q", at, loss, replayed(j))
		}
	}
}

// wantNoOlderValue checks that data is refused, or has nothing but entries of want. The
// values beneath a journal show unless it has each key, if only as a tombstone.
func wantNoOlderValue(t *testing.T, data []byte, seal bool, want map[string]string) (salvaged bool) {
	t.Helper()
	j, loss, err := Salvage(data, testID, &anySchema, seal)
	if err != nil {
		return false
	}
	if loss.Torn || j.Mem().Len() != len(want) {
		t.Fatalf("salvaged %d keys with %+v", j.Mem().Len(), loss)
	}
	for key, value := range replayed(j) {
		check.Equal(t, key, value, want[key])
	}
	return true
}

func TestDamageNeverPassesForAPowerLoss(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for _, seal := range []bool{false, true} {
		sound, states := overwriting(t, 1024, 14)
		if seal {
			check.OK(t, attach(t, sound).Seal(0))
		}
		for name, harm := range map[string]func(data []byte, at int){
			"zeroed":   func(data []byte, at int) { data[at] = 0 },
			"inverted": func(data []byte, at int) { data[at] ^= 0xff },
			"flipped":  func(data []byte, at int) { data[at] ^= 1 },
			"garbled":  func(data []byte, at int) { data[at] = byte(rng.Uint32()) },
			"moved":    func(data []byte, at int) { data[at] = sound[(at+sectorSize)%len(sound)] },
		} {
			t.Run(name, func(t *testing.T) {
				for _, length := range []int{2, 8, sectorSize} {
					for from := 0; from+length <= len(sound); from += 1 + length/3 {
						data := bytes.Clone(sound)
						for at := from; at < from+length; at++ {
							harm(data, at)
						}
						wantNoOlderValue(t, data, seal, states[len(states)-1])
					}
				}
			})
		}
	}
}

// The damage is chosen so that the checksum blames one byte of the value.
func TestSeveralWrongBytesDoNotPassForOne(t *testing.T) {
	data, batch := blankJournal(256), setOp("the key", "a long enough value")
	check.OK(t, attach(t, data).Append(batch, new(Backoff)))
	stored := data[firstRecord+2*word.Size:][:len(batch)]
	for i, b := range []byte{0xf1, 0x76, 0xec, 0x05, 0x01} { // the polynomial, which leaves any CRC-32C as it is
		stored[2+i] ^= b
	}
	check.Equal(t, "checksum", crc32c.Checksum(stored), crc32c.Checksum(batch))
	stored[len(stored)-1] ^= 0x10
	if _, loss, err := Salvage(data, testID, &anySchema, false); err == nil {
		t.Errorf("salvaged under another key, with %+v", loss)
	}
}

func TestDamageThatHidesNoKeyIsSalvaged(t *testing.T) {
	sound, states := overwriting(t, 1024, 6)
	const record, key = 40, firstRecord + 2*word.Size + 2
	for name, harm := range map[string]func(data []byte){
		"the header and mark":   func(data []byte) { clear(data[:firstRecord]) },
		"the end":               func(data []byte) { clear(data[firstRecord+6*record:]) },
		"a value":               func(data []byte) { clear(data[key+5*record+1:][:20]) },
		"a byte of two records": func(data []byte) { data[key+4*record]++; data[key+5*record]++ },
	} {
		data := bytes.Clone(sound)
		harm(data)
		check.Equal(t, name, wantNoOlderValue(t, data, false, states[6]), true)
	}
}

func TestGarbledRecordIsNotSalvaged(t *testing.T) {
	data, _ := overwriting(t, 4096, 60)
	copy(data[firstRecord+2*word.Size:], "garbled")
	if _, loss, err := Salvage(data, testID, &anySchema, false); err == nil {
		t.Errorf("salvaged with %+v", loss)
	}
}

func FuzzSalvage(f *testing.F) {
	seed, _ := overwriting(f, 256, 5)
	f.Add(seed, false)
	f.Fuzz(func(t *testing.T, data []byte, wantSealed bool) {
		j, _, err := Salvage(append(make([]byte, 0, len(data)+64), data...), testID, &anySchema, wantSealed)
		if err != nil {
			return
		}
		copied := make([]byte, Size(0, len(j.Mem().Batch())))
		check.OK(t, FormatSealed(memoryFile(copied), len(copied), testID, j.Mem().Batch()))
		check.Equal(t, "the copy", replayed(attach(t, copied)), replayed(j))
	})
}

func TestRecordsAfterAnUnfinishedOneAreAPowerLoss(t *testing.T) {
	data, states := overwriting(t, 1024, 3)
	const second = firstRecord + 40
	_, length := splitFrame(le.Uint64(data[second:]))
	le.PutUint64(data[second:], testLayout.frame(second, reserved, length))
	le.PutUint64(data[markOffset:], markAt(second))
	_, err := Attach(data, testID, &anySchema)
	check.Is(t, err, errMalformed)
	j, loss, err := Salvage(data, testID, &anySchema, false)
	check.OK(t, err)
	check.Equal(t, "loss", loss, Loss{Torn: true})
	check.Equal(t, "content", replayed(j), states[1])
}
