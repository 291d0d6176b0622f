package store

import (
	"math"

	"github.com/larder/larder/internal/store/manifest"
)

// A scope says how much a compaction takes on. Of two that are due, the greater
// is done.
type scope int32

const (
	compactNothing  scope = iota
	compactLight          // for an opener: as many of the oldest journals as is quick, even the head
	compactJournals       // the sealed journals alone
	compactSealed         // the sealed journals, and the runs that they outweigh
	compactAll            // everything, into the bottom
	compactFlush          // the same, however long that has to wait
)

const (
	// maxLight is how many bytes an opener merges, which takes it some 10 ms.
	maxLight = maxCacheJournal + maxCacheJournal/4
	// maxQuickMerge is how many bytes are merged while a bulk load fills two journals.
	maxQuickMerge = 8 << 20
	// maxSmallRun is the size of the largest run that is quick to read whole.
	maxSmallRun = 4 << 20
)

// takesHead reports whether a compaction of layers begins by sealing the head.
func (s scope) takesHead(layers []*layer) bool {
	return s >= compactAll || s == compactLight && (countJournals(layers) == 1 || journalBytes(layers) <= maxLight)
}

// plan chooses layers[from:to] to merge, from a stack without its head.
func plan(layers []*layer, s scope) (from, to int) {
	journals := countJournals(layers)
	switch s {
	case compactLight:
		for from < journals-1 && journalBytes(layers[from:]) > maxLight {
			from++
		}
		return from, from + mergeDepth(layers[from:], maxLight)
	case compactJournals:
		return 0, journals
	case compactSealed:
		return 0, mergeDepth(layers, math.MaxUint64)
	}
	if len(layers) == 1 && layers[0].Kind == manifest.Bottom {
		return 0, 0
	}
	return 0, len(layers)
}

// mergeDepth returns how many of the top layers to merge: the journals, and runs
// up to limit bytes in all. A run is rewritten only when those above it weigh
// nearly as much, so there are O(log n) runs and an entry is rewritten O(log n)
// times.
func mergeDepth(layers []*layer, limit uint64) int {
	depth := countJournals(layers)
	above := uint64(journalBytes(layers))
	for i := depth; i < len(layers) && above+layers[i].Size <= limit; i++ {
		if layers[i].Size <= above+above/4 {
			depth = i + 1
		}
		above += layers[i].Size
	}
	return depth
}
