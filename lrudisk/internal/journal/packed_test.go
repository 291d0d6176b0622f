package journal

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
)

// writePacked returns a journal of these words, written through a mapping or not.
func writePacked(t testing.TB, words []byte, mapped bool) []byte {
	path := filepath.Join(t.TempDir(), fileName)
	f := check.Must(vfs.Create(vfs.OS, path))
	check.Must(f.Write(packedHeader(pairs)))
	end := tail{cursor: cursor{seed: seedOf(pairs)}, file: f}
	if mapped {
		end.maxRoom = 1
	}
	for part := range slices.Chunk(words, 700*wordSize) {
		check.Must(end.Write(part))
	}
	end.close()
	check.OK(t, f.Close())
	return check.Must(os.ReadFile(path))
}

// live returns the versions that are live, oldest first, and negated if unfinished.
func live(s *State) []int64 {
	versions := make([]int64, s.Ranks.Len())
	for number := range maps.Keys(s.Ranks.pages) {
		for version := number * pageLen; version < (number+1)*pageLen; version++ {
			switch place, unfinished := s.Ranks.Of(version); {
			case unfinished:
				versions[len(versions)-int(place)] = -int64(version)
			case place != 0:
				versions[len(versions)-int(place)] = int64(version)
			}
		}
	}
	return versions
}

// packedSample has every kind of word, and leaves sampleLive.
func packedSample() (words []byte) {
	for version := range uint64(10) {
		words = appendWord(words, wordUse, version+1)
	}
	for _, version := range []uint64{3, 4, 5, 6, 7, 8, 10} {
		words = appendWord(words, wordDrop, version)
	}
	words = appendWord(appendWord(words, wordUse, 1), wordCommit, index.MaxVersion)
	return appendWord(appendWord(words, wordCommit, 11), wordUse, 11)
}

var sampleLive = []int64{2, 9, 1, -index.MaxVersion, 11}

func randomWords(n int) (words []byte) {
	rng := rand.New(rand.NewPCG(1, 7))
	for range n {
		words = appendWord(words, word(1+rng.IntN(3)), 1+rng.Uint64N(uint64(n)))
	}
	return words
}

func TestLastWordOfAVersionDecides(t *testing.T) {
	for _, mapped := range []bool{false, true} {
		s := replayBytes(append(writePacked(t, packedSample(), mapped), make([]byte, 100)...))
		check.Equal(t, "live", live(s), sampleLive)
		check.Equal(t, "words, with runs merged", s.cursor.words, 8)
		check.Equal(t, "irregular", s.Irregular, false)
	}
}

func TestPackedJournalOfAnotherVersionIsNotOurs(t *testing.T) {
	other, journal := Config{AppVersion: 101, ValueCount: 2}, writePacked(t, packedSample(), false)
	check.Equal(t, "header", check.Must(Replay(bytes.NewReader(journal), other)).Header, HeaderOther)
	clear(journal[:packedHeaderSize])
	check.Equal(t, "with no header", check.Must(Replay(bytes.NewReader(journal), other)).Header, HeaderMissing)
	check.Equal(t, "ours with no header", live(replayBytes(journal)), sampleLive)
}

func TestAnyOneBlockOfAPackedJournalIsRestored(t *testing.T) {
	words, garbage := randomWords(groupWords+2*columns), rand.NewChaCha8([32]byte{})
	journal := writePacked(t, words, true)
	whole := replayBytes(journal)
	want := live(whole)
	check.Equal(t, "irregular", whole.Irregular, false)
	check.Equal(t, "written by system calls", live(replayBytes(writePacked(t, words, false))), want)
	for at := 0; at < len(journal); at += 2*index.DiskBlock + 1001 {
		for name, harm := range map[string]func([]byte){
			"zeros":   func(b []byte) { clear(b) },
			"garbage": func(b []byte) { check.Must(garbage.Read(b)) },
		} {
			damaged := slices.Clone(journal)
			harm(damaged[at:min(at+index.DiskBlock, len(damaged))])
			if s := replayBytes(damaged); !slices.Equal(live(s), want) || !s.Irregular {
				t.Errorf("%s at byte %d were not repaired, or not noticed", name, at)
			}
		}
	}
	check.Equal(t, "cut short", slices.Equal(live(replayBytes(journal[:len(journal)-index.DiskBlock])), want), true)
}

func TestGarbageThatLooksSealedIsRestored(t *testing.T) {
	journal := writePacked(t, packedSample(), false)
	copy(journal[wordOffset(1):], "twenty-four bytes of junk"[:3*wordSize])
	seedOf(pairs).seal(word(5)<<versionShift|wordUse, 2).put(journal[wordOffset(2):])
	check.Equal(t, "live", live(replayBytes(journal)), sampleLive)
}

func TestKillBetweenAParityAndItsWordIsNoDamage(t *testing.T) {
	for _, version := range []uint64{12, 20} { // one that the last word absorbs, and one that it does not
		journal := writePacked(t, packedSample(), true)
		copy(journal[:wordOffset(0)], writePacked(t, appendWord(packedSample(), wordUse, version), true))
		s := replayBytes(journal)
		check.Equal(t, "live", live(s)[:len(sampleLive)], sampleLive)
		check.Equal(t, "damaged", s.Damaged, 0)
		check.Equal(t, "irregular", s.Irregular, true)
	}
}

// Any bytes give sound ranks. A fuzzer cannot guess a check, so its words get right ones
// before its damage is done.
func FuzzPackedJournal(f *testing.F) {
	f.Add(packedSample(), uint16(rowSize), []byte("damage"))
	f.Add(randomWords(20), uint16(0), []byte{})
	f.Fuzz(func(t *testing.T, words []byte, at uint16, damage []byte) {
		c, journal := cursor{seed: seedOf(pairs)}, append(packedHeader(pairs), make([]byte, groupSize)...)
		for i := 0; i+wordSize <= min(len(words), groupWords*wordSize); i += wordSize {
			w, n := c.add(readWord(words[i:])&(1<<checkShift-1)&^(maxMore<<moreShift) | wordUse)
			w.put(journal[wordOffset(n):])
			c.parity[n%columns].put(journal[parityOffset(n):])
		}
		want := live(replayBytes(journal))
		copy(journal[packedHeaderSize+int(at):], damage)
		got := live(replayBytes(journal))
		if len(damage) <= 2 { // the check finds any such damage
			check.Equal(t, "live", got, want)
		}
		slices.Sort(got)
		check.Equal(t, "places with a version of their own", len(slices.Compact(got)), len(got))
	})
}
