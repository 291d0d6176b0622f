package journal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/larder/larder/lrudisk/internal/index"
)

// isPackedHeader reports whether b starts with a whole header of any version.
func isPackedHeader(b []byte) bool {
	const end = packedHeaderSize - 4
	return len(b) >= packedHeaderSize && hasPrefix(b, packedMagic) &&
		binary.LittleEndian.Uint32(b[end:]) == index.ExtendSum(0, b[:end])
}

// A packedReplay reads the words of a packed journal.
type packedReplay struct {
	State
	words  []word
	broken int // words that are neither zero nor sealed, after repairs
}

// replayPacked reads the journal that starts with header. If that is damaged, the
// journal counts as ours if most of its words do.
func replayPacked(in io.Reader, header []byte, c Config) (*State, error) {
	r := &packedReplay{State: emptyState(c)}
	whole := bytes.Equal(header, packedHeader(c))
	if !whole && isPackedHeader(header) {
		r.Header = HeaderOther
		r.AppVersion = int(binary.LittleEndian.Uint32(header[8:]))
		r.ValueCount = int(min(binary.LittleEndian.Uint32(header[12:]), index.MaxValueCount))
		return &r.State, nil
	}
	r.cursor.seed = seedOf(c)
	buffer := make([]byte, groupSize)
	for first := int64(0); ; first += groupWords {
		n, err := io.ReadFull(in, buffer)
		if n == 0 && errors.Is(err, io.EOF) {
			break
		}
		if err != nil && !errors.Is(err, io.ErrUnexpectedEOF) {
			return nil, err
		}
		clear(buffer[n:])
		r.readGroup(group{buffer, r.cursor.seed, first})
	}
	if !whole {
		if len(r.words) <= r.broken {
			return new(emptyState(c)), nil
		}
		r.Damaged++
	}
	r.Header, r.Packed, r.Ranks = HeaderOurs, true, ranksOf(r.words)
	r.Irregular = r.Irregular || r.Damaged > 0
	return &r.State, nil
}

func (r *packedReplay) readGroup(g group) {
	var parity [columns]word
	for i := range groupWords {
		parity[i%columns] ^= g.word(i)
	}
	r.repair(g, &parity)
	for i := range groupWords {
		switch n := g.first + int64(i); {
		case g.isBroken(i):
			r.broken++
			r.Damaged++
		case g.word(i) != 0:
			if n > r.cursor.words { // words before it have been zeroed
				r.Damaged++
			}
			r.words, r.cursor.words = append(r.words, g.word(i)), n+1
		}
	}
	if r.cursor.words > g.first {
		r.cursor.parity = parity
	}
}

// repair restores the words that it can, given the parities that the group's words have.
func (r *packedReplay) repair(g group, found *[columns]word) {
	restored := make(map[int]word) // all are judged before any is changed
	mismatches := 0
	for column, parity := range found {
		difference := parity ^ readWord(g.data[column*wordSize:])
		if difference == 0 {
			continue
		}
		mismatches++
		i := g.suspect(column)
		if w := g.word(i) ^ difference; i >= 0 && g.seed.isSealed(w, g.first+int64(i)) {
			restored[i] = w
		}
	}
	r.Irregular = r.Irregular || mismatches > 0
	for i, w := range restored {
		if g.word(i) != 0 {
			r.Damaged++
		}
		w.put(g.data[rowSize+i*wordSize:])
	}
	if len(restored) > 1 || mismatches == columns { // a kill leaves one word or some parities unwritten
		r.Damaged++
	}
}

// A group is a row of parities and the words that they cover.
type group struct {
	data  []byte
	seed  seed
	first int64 // the number of its first word
}

// word returns 0 for a word outside the group.
func (g group) word(i int) word {
	if uint(i) >= groupWords {
		return 0
	}
	return readWord(g.data[rowSize+i*wordSize:])
}

func (g group) isBroken(i int) bool {
	return g.word(i) != 0 && !g.seed.isSealed(g.word(i), g.first+int64(i))
}

// suspect returns the first word of a column that is missing or broken, or -1. One
// word of garbage in 65,536 looks sealed, but its neighbours give it away.
func (g group) suspect(column int) int {
	for i := column; i < groupWords; i += columns {
		if g.word(i) == 0 || g.isBroken(i) || g.isBroken(i-1) && g.isBroken(i+1) {
			return i
		}
	}
	return -1
}
