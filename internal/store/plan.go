package store

import (
	"math"
	"slices"

	"github.com/larder/larder/internal/store/manifest"
)

// A scope says how much a compaction takes on. Of two that are due, the greater
// is done.
type scope int32

const (
	compactNothing  scope = iota
	compactOldest         // the oldest journals, for a disk that is nearly full
	compactLight          // for an opener: as many of the oldest journals as is quick, even the head
	compactJournals       // the sealed journals alone
	compactSealed         // the sealed journals, and the runs that they outweigh
	compactAll            // everything, into the bottom
	compactFlush          // the same, even if that means waiting for other processes
	compactEvict          // the same, and evicting even under the limit
)

const (
	// maxLight is how many bytes an opener merges, which takes it some 10 ms.
	maxLight = maxCacheJournal + maxCacheJournal/4
	// maxQuickMerge is how many bytes are merged while a bulk load fills a journal.
	maxQuickMerge = 3 << 20
)

func (s scope) waits() bool { return s >= compactFlush }

// takesHead reports whether a compaction of layers begins by sealing the head.
func (s scope) takesHead(layers []*layer) bool {
	return s >= compactAll || s == compactLight && (countJournals(layers) == 1 || journalBytes(layers) <= maxLight)
}

// A step says which part of a compaction is next.
type step struct {
	runs bool             // it is the second step
	lost []manifest.Entry // the inputs of an earlier try, of which another process has merged some
}

// A job is the work of one step.
type job struct {
	inputs    []*layer
	kind      manifest.Kind
	allowance allowance // zero if nothing is evicted
	more      bool      // runs are left for another step
}

// planJob chooses the next job in a stack. The budget may be nil.
func planJob(stack []*layer, s scope, at step, b *budget) (j job) {
	candidates := stack
	if at.runs {
		candidates = stack[countJournals(stack):]
	} else if len(stack) > 0 && stack[0].unsealed() {
		candidates = stack[1:]
	}
	claimed := slices.IndexFunc(candidates, func(l *layer) bool { return l.claimed })
	if claimed >= 0 {
		candidates = candidates[:claimed]
	}
	from, to := plan(candidates, s)
	if b != nil && claimed < 0 && s != compactJournals && s != compactOldest {
		j.allowance = b.allowance(stack, candidates, s, from == 0 && to == len(candidates))
	}
	if j.allowance != (allowance{}) {
		from, to = 0, len(candidates)
	}

	journals := countJournals(candidates)
	retry := !at.runs && at.lost != nil
	if retry || from < journals && journals < to && sizeOf(candidates[from:to]) > maxQuickMerge {
		to, j.allowance, j.more = min(to, journals), allowance{}, s >= compactSealed
	}
	// A second try leaves later journals alone, or it could lose to their writer for ever.
	for retry && from < to && !slices.Contains(at.lost, candidates[from].Entry) {
		from++
	}
	j.inputs, j.kind = candidates[from:to], manifest.Run
	if to == len(candidates) && claimed < 0 {
		j.kind = manifest.Bottom
	}
	return j
}

// plan chooses layers[from:to] to merge, from a stack without its head.
func plan(layers []*layer, s scope) (from, to int) {
	journals := countJournals(layers)
	switch s {
	case compactOldest:
		return max(journals-3, 0), journals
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
	if len(layers) == 1 && layers[0].Kind == manifest.Bottom && layers[0].salvage == nil {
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
