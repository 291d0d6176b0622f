package table

import (
	"encoding/binary"

	"github.com/larder/larder/internal/prefault"
)

// An indexBuilder remembers the least that the index needs to know of each
// record, since its size is known only when the last has been added.
type indexBuilder struct{ chunks []chunk }

// A chunk covers chunkRecords records. One long slice would be copied as it
// grew, and for a moment need twice the memory.
type chunk struct {
	spreads []uint32
	tags    []byte
	sizes   []byte // of variable records, as varints
}

const (
	chunkRecords = 1 << 12

	// The index is built in windows, each from one pass over the chunks. That
	// takes a fraction of the memory, and the window stays in the cache.
	minWindow = 1 << 16 // buckets
	maxPasses = 8
)

func (b *indexBuilder) add(hash uint64) {
	if n := len(b.chunks); n == 0 {
		b.chunks = append(b.chunks, chunk{})
	} else if last := b.chunks[n-1]; len(last.tags) == chunkRecords {
		b.chunks = append(b.chunks, chunk{
			make([]uint32, 0, chunkRecords), make([]byte, 0, chunkRecords), make([]byte, 0, len(last.sizes)),
		})
	}
	c := &b.chunks[len(b.chunks)-1]
	spread, tag := split(hash)
	c.spreads, c.tags = append(c.spreads, spread), append(c.tags, tag)
}

// addSize notes the size of the variable record that was just added.
func (b *indexBuilder) addSize(size uint64) {
	c := &b.chunks[len(b.chunks)-1]
	c.sizes = binary.AppendUvarint(c.sizes, size)
}

// build passes the index that f describes to write, in pieces of at least
// least buckets, which is a multiple of maxProbes.
func (b *indexBuilder) build(f *footer, least int, write func([]byte)) {
	total := int(f.buckets)
	step := max(least, int(ceilDiv(f.buckets, maxPasses*maxProbes))*maxProbes)
	buf := prefault.Make[byte](min(step, total) * f.bucketSize())
	for first := 0; first < total; first += step {
		window := buf[:min(step, total-first)*f.bucketSize()]
		clear(window)
		b.fill(f, window, first)
		write(window)
	}
}

// fill places the records whose home is in window, which starts at bucket first.
func (b *indexBuilder) fill(f *footer, window []byte, first int) {
	size, shift := f.bucketSize(), f.locatorShift()
	used := make([]uint8, len(window)/size) // slots of each bucket: reading the window instead would miss the cache
	var position uint64                     // the record's number, or its offset
	for _, c := range b.chunks {
		sizes := c.sizes
		for i, spread := range c.spreads {
			if h := home(spread, f.buckets) - first; uint(h) < uint(len(used)) {
				place(window, used, size, h, c.tags[i], position>>shift)
			}
			advance := uint64(1)
			if len(sizes) > 0 {
				var n int
				advance, n = binary.Uvarint(sizes)
				sizes = sizes[n:]
			}
			position += advance
		}
	}
}

func place(window []byte, used []uint8, size, home int, tag byte, locator uint64) {
	width := size/bucketSlots - 1
	for probe := range maxProbes {
		if b := home ^ probe; b < len(used) && used[b] < bucketSlots {
			bucket, slot := window[b*size:][:size], int(used[b])
			used[b]++
			bucket[slot] = tag
			for i := range width {
				bucket[bucketSlots+slot*width+i] = byte(locator >> (8 * i))
			}
			return
		}
	}
}
