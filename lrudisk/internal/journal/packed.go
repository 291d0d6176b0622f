package journal

import (
	"encoding/binary"

	"github.com/larder/larder/lrudisk/internal/index"
)

// In a packed cache the segments describe the commits, each under its version. The
// journal only says which of them are live, and in which order they were used. After a
// header it has words of 8 bytes:
//
//	header   "LRUPACK" FORMAT(1) APP_VERSION(4) VALUE_COUNT(4) ZERO(4) CRC(4)
//	word     bits 0-1 KIND, 2-4 MORE, 5-47 VERSION, 48-63 CHECK
//
//	use      the commit is its key's entry, with its files in place, and the newest
//	commit   the commit point of an edit; a use follows its renames
//	drop     the commit has been replaced, removed, evicted or aborted
//
// A word also stands for the MORE versions after its own. The last word that names a
// version decides.
//
// A dropped commit stays in its segment for a while, so losing the drop would bring it
// back. Words therefore come in groups of rows, and before each group stands a row with
// the XOR of each column. That restores any one word of a column, and so any one disk
// block. docs/formats/lrudisk-pack.md has the rest.
const (
	packedMagic      = "LRUPACK"
	packedFormat     = 1
	packedHeaderSize = 24

	wordSize   = 8
	columns    = index.DiskBlock/wordSize + 1 // a block that is not aligned touches so many words
	rowSize    = columns * wordSize
	groupWords = 32 * columns
	groupSize  = rowSize + groupWords*wordSize
)

func packedHeader(c Config) []byte {
	b := append([]byte(packedMagic), packedFormat)
	b = binary.LittleEndian.AppendUint32(b, uint32(c.AppVersion))
	b = binary.LittleEndian.AppendUint32(b, uint32(c.ValueCount))
	b = binary.LittleEndian.AppendUint32(b, 0)
	return binary.LittleEndian.AppendUint32(b, index.ExtendSum(0, b))
}

// A word is a packed record. It lacks its check until it has a place in the file.
type word uint64

// The kinds of word.
const (
	wordUse word = 1 + iota
	wordCommit
	wordDrop
)

const (
	kindMask     = 3
	moreShift    = 2
	maxMore      = 7
	versionShift = 5
	checkShift   = 48
)

func (w word) kind() word             { return w & kindMask }
func (w word) first() uint64          { return uint64(w) >> versionShift & index.MaxVersion }
func (w word) more() uint64           { return uint64(w) >> moreShift & maxMore }
func (w word) last() uint64           { return w.first() + w.more() }
func (w word) fold() uint16           { return uint16(w ^ w>>16 ^ w>>32 ^ w>>48) }
func readWord(b []byte) word          { return word(binary.LittleEndian.Uint64(b)) }
func (w word) put(b []byte)           { binary.LittleEndian.PutUint64(b, uint64(w)) }
func (w word) append(b []byte) []byte { return binary.LittleEndian.AppendUint64(b, uint64(w)) }

// absorbs reports whether w can also stand for next, which names one version.
func (w word) absorbs(next word) bool {
	return w.kind() == next.kind() && w.last()+1 == next.first() && w.more() < maxMore
}

// A seed is the CRC of a journal's header. The checks depend on it, so the words show
// whose they are if the header is lost.
type seed uint64

func seedOf(c Config) seed {
	return seed(binary.LittleEndian.Uint32(packedHeader(c)[packedHeaderSize-4:]))
}

// fold returns what the nth word must fold to. It is odd, so that neither zeros nor the
// XOR of two words pass for a word.
func (s seed) fold(n int64) uint16 {
	return uint16((uint64(s)<<32+uint64(n))*0x9e3779b97f4a7c15>>48) | 1
}

func (s seed) seal(w word, n int64) word { return w | word(w.fold()^s.fold(n))<<checkShift }

func (s seed) isSealed(w word, n int64) bool { return w.fold() == s.fold(n) }

// parityOffset returns where the parity of the nth word is in the file.
func parityOffset(n int64) int64 {
	return packedHeaderSize + n/groupWords*groupSize + n%columns*wordSize
}

// wordOffset returns where the nth word is in the file.
func wordOffset(n int64) int64 { return packedHeaderSize + (n/groupWords+1)*rowSize + n*wordSize }

// packedSize returns the length of a journal of n words.
func packedSize(n int64) int64 {
	if n == 0 {
		return packedHeaderSize
	}
	return wordOffset(n-1) + wordSize
}

// A cursor is what it takes to append to a packed journal.
type cursor struct {
	seed   seed
	words  int64
	last   word          // without its check; 0 if it must stay as it is
	parity [columns]word // of the last group
}

// add appends w, or has the last word absorb it. The caller writes the result as the
// nth word, and then the parity of its column.
func (c *cursor) add(w word) (sealed word, n int64) {
	var old word
	if c.last.absorbs(w) {
		old = c.seed.seal(c.last, c.words-1)
		c.last += 1 << moreShift
	} else {
		if c.words%groupWords == 0 {
			clear(c.parity[:])
		}
		c.words++
		c.last = w
	}
	n = c.words - 1
	sealed = c.seed.seal(c.last, n)
	c.parity[uint64(n)%columns] ^= old ^ sealed
	return sealed, n
}
