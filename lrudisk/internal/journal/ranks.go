package journal

import (
	"slices"

	"github.com/larder/larder/lrudisk/internal/index"
)

// Ranks are the live commits of a packed cache, by version. They are not safe for
// concurrent use.
type Ranks struct {
	count int
	// Both the journal and the segments tend to name neighbouring versions together. So
	// pages of them spare most of the cache misses that a map of single versions has.
	pages    map[uint64]*rankPage // by version divided by pageLen
	last     *rankPage            // that was found
	lastPage uint64
}

const pageLen = 16

type rankPage [pageLen]rank

// A rank is twice a commit's place in the order of use, plus 1 if it is unfinished.
type rank uint32

const (
	unnamed rank = 0
	dropped rank = 1
)

// Len returns the number of live commits.
func (r *Ranks) Len() int { return r.count }

// Of returns a commit's place, counted from 1 for the most recently used, or 0 if it is
// not live. It also reports whether the commit may still have drafts to rename.
func (r *Ranks) Of(version uint64) (place index.ID, unfinished bool) {
	page := r.page(version / pageLen)
	if page == nil {
		return 0, false
	}
	n := page[version%pageLen]
	return index.ID(n >> 1), n > dropped && n&1 != 0
}

func (r *Ranks) page(number uint64) *rankPage {
	if r.last == nil || r.lastPage != number {
		r.last, r.lastPage = r.pages[number], number
	}
	return r.last
}

func ranksOf(words []word) Ranks {
	r := Ranks{pages: make(map[uint64]*rankPage)}
	for _, w := range slices.Backward(words) {
		for i := range w.more() + 1 {
			r.decide(w.last()-i, w.kind())
		}
	}
	return r
}

// decide does nothing if a later word has named the version.
func (r *Ranks) decide(version uint64, kind word) {
	page := r.page(version / pageLen)
	if page == nil {
		page = new(rankPage)
		r.pages[version/pageLen] = page
	}
	switch n := &page[version%pageLen]; {
	case *n != unnamed:
	case kind == wordUse || kind == wordCommit:
		r.count++
		*n = rank(r.count)<<1 | rank(kind-wordUse)
	default:
		*n = dropped
	}
}
