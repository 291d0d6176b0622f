package lrudisk

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/journal"
	"github.com/larder/larder/lrudisk/internal/pipeline"
	"github.com/larder/larder/lrudisk/internal/segment"
)

// A restorer fills the index of a packed cache with those of the segments' records that
// the journal has live. Each entry gets its place in the order of use as its ID.
type restorer struct {
	state    *journal.State
	segments *segment.Store

	found       int
	lastVersion uint64 // of any record, live or not
	// The live commits that are not in the index yet.
	rivals     []liveCommit // whose key it has already
	unfinished []liveCommit
}

type liveCommit struct {
	index.Contents
	key        []byte
	hash       uint32
	place      index.ID
	unfinished bool
}

// A commitBatch is a run of live commits, whose keys and values lie end to end.
type commitBatch struct {
	commits []liveCommit
	keys    []byte
	values  []index.Value
}

// restore completes a packed state, and returns the highest version in the segments.
func restore(s *store, state *journal.State) (lastVersion uint64, err error) {
	r := &restorer{state: state, segments: s.segments}
	state.Index.Reserve(state.Ranks.Len())
	parse := func(swap func(*commitBatch) *commitBatch) (*commitBatch, error) {
		return r.scan(s.opts.ValueCount, swap)
	}
	if err := pipeline.Run(parse, r.addBatch); err != nil {
		return 0, err
	}
	r.settleRivals()
	state.Index.OrderByID()
	r.listUnfinished()
	if lost := state.Ranks.Len() - r.found; lost > 0 {
		state.Irregular = true // or the journal could name a later commit that gets such a version
		s.dir.Warn("dropped entries whose segment is missing or damaged", fmt.Errorf("%w: %d entries", ErrCorrupt, lost))
	}
	return r.lastVersion, nil
}

func (r *restorer) scan(valueCount int, swap func(*commitBatch) *commitBatch) (*commitBatch, error) {
	b, ranks, hash := swap(nil), r.state.Ranks, r.state.Index.Hasher()
	seen := make([]bool, ranks.Len()+1) // by place
	found, lastVersion := 0, uint64(0)  // apart from r, whose memory the other goroutine uses
	err := r.segments.Load(valueCount, func(record *segment.Record) bool {
		lastVersion = max(lastVersion, record.Version)
		place, unfinished := ranks.Of(record.Version)
		if place == 0 || seen[place] {
			return false
		}
		seen[place] = true
		found++
		if len(b.values) >= pipeline.BatchSize {
			b = swap(b)
		}
		b.keys, b.values = append(b.keys, record.Key...), append(b.values, record.Values...)
		c := liveCommit{record.Contents, b.keys[len(b.keys)-len(record.Key):], hash(record.Key), place, unfinished}
		c.Values = b.values[len(b.values)-valueCount:]
		b.commits = append(b.commits, c)
		return true
	})
	r.found, r.lastVersion = found, lastVersion
	return b, err
}

func (r *restorer) addBatch(b *commitBatch) {
	x := r.state.Index
	for i := range b.commits {
		if i+pipeline.Lookahead < len(b.commits) {
			x.Prefetch(b.commits[i+pipeline.Lookahead].hash)
		}
		switch c := &b.commits[i]; {
		case c.unfinished:
			r.unfinished = append(r.unfinished, c.clone())
		case index.Lookup(x, c.key, c.hash) != 0:
			r.rivals = append(r.rivals, c.clone())
		default:
			r.add(c)
		}
	}
	*b = commitBatch{b.commits[:0], b.keys[:0], b.values[:0]}
}

func (c liveCommit) clone() liveCommit {
	c.Contents, c.key = c.Clone(nil), slices.Clone(c.key)
	return c
}

func (r *restorer) add(c *liveCommit) {
	index.AddAt(r.state.Index, c.place, c.key, c.hash)
	r.state.Index.SetContents(c.place, c.Contents)
}

// discard frees a commit that a later one has replaced, though the journal lacks its drop.
func (r *restorer) discard(key []byte, c *index.Contents) {
	r.segments.Free(string(key), c)
	r.state.Irregular = true
}

// settleRivals gives each key the commit that was used last. A kill leaves two if it
// comes between the use of one and the drop of the other.
func (r *restorer) settleRivals() {
	x := r.state.Index
	for _, c := range r.rivals {
		other := index.Lookup(x, c.key, c.hash)
		if other < c.place {
			r.discard(c.key, &c.Contents)
			continue
		}
		r.discard(c.key, new(x.Contents(other)))
		x.Remove(other)
		r.add(&c)
	}
}

func (r *restorer) listUnfinished() {
	x := r.state.Index
	slices.SortFunc(r.unfinished, func(a, b liveCommit) int { return cmp.Compare(b.place, a.place) }) // oldest first
	lastPlace := make(map[string]index.ID)
	for _, c := range r.unfinished {
		lastPlace[string(c.key)] = min(c.place, cmp.Or(index.Lookup(x, c.key, c.hash), c.place))
	}
	for _, c := range r.unfinished {
		if c.place != lastPlace[string(c.key)] {
			r.discard(c.key, &c.Contents)
			continue
		}
		u := journal.Unfinished{ID: index.Lookup(x, c.key, c.hash), New: &c.Contents}
		if u.ID == 0 {
			u.ID = index.Add(x, c.key, c.hash)
		} else {
			u.Old = new(x.Contents(u.ID).Clone(nil))
		}
		x.SetContents(u.ID, c.Contents)
		r.state.Unfinished = append(r.state.Unfinished, u)
	}
}
