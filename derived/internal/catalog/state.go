package catalog

import "time"

// The summary is the few values that every view begins by reading.
type summary struct {
	state
	clock
	header        header
	agenda        agenda
	headerMissing bool
}

// The state is the one value that describes the whole index. Without it the index is new or lost.
type state struct {
	epoch    uint64 // random; see File
	nextFile uint64
	limits   Limits

	// Long work is done in steps, which any process can take over.
	trimming  trimPhase
	trimFrom  ID
	boot      uint64 // of the machine, when the index was last opened
	unaudited uint64 // buckets below this may hold orphans of a power loss

	stats Stats // without Hits
}

func (s *state) code(c *coder) {
	codeNumber(c, &s.epoch)
	codeNumber(c, &s.nextFile)
	s.limits.code(c)
	codeNumber(c, &s.trimming)
	c.array(s.trimFrom[:])
	codeNumber(c, &s.boot)
	codeNumber(c, &s.unaudited)
	for _, p := range s.stats.fields() {
		codeNumber(c, p)
	}
}

// The header holds what rarely changes and is needed to notice damage and to repair it. An index
// from the first release has none until its next update.
type header struct {
	storeEpoch uint64 // the store's when the index was last whole; it changes when keys may have been lost
	generation uint64 // random, and new after each repair
	epoch      uint64 // a copy of the state's
	maxAge     time.Duration
}

func (h *header) code(c *coder) {
	codeNumber(c, &h.storeEpoch)
	codeNumber(c, &h.generation)
	codeNumber(c, &h.epoch)
	codeNumber(c, &h.maxAge)
}

// The clock is all that an access changes apart from a usage. Both are small, because every process
// replays the latest changes when it opens the index.
type clock struct {
	tick     uint64 // counts accesses
	lastTime int64  // of the last access, in Unix nanoseconds
	hits     int64
}

func (k *clock) code(c *coder) {
	codeNumber(c, &k.tick)
	codeNumber(c, &k.lastTime)
	codeNumber(c, &k.hits)
}

// Stats are derived.Stats, which documents them.
type Stats struct {
	Objects, Bytes                                                       int64
	Hits, Misses, Saves, Builds, Evictions, Damaged                      int64
	RemoteHits, RemoteMisses, RemoteUploads, RemoteErrors, RemoteSkipped int64
}

// fields returns those that the state stores, in their order there.
func (s *Stats) fields() [12]*int64 {
	return [...]*int64{
		&s.Objects, &s.Bytes, &s.Misses, &s.Saves, &s.Builds, &s.Evictions, &s.Damaged,
		&s.RemoteHits, &s.RemoteMisses, &s.RemoteUploads, &s.RemoteErrors, &s.RemoteSkipped,
	}
}

// Add adds each field of more to that of s.
func (s *Stats) Add(more Stats) { s.addTimes(+1, more) }

// Subtract undoes [Stats.Add].
func (s *Stats) Subtract(less Stats) { s.addTimes(-1, less) }

func (s *Stats) addTimes(sign int64, other Stats) {
	s.Hits += sign * other.Hits
	from := other.fields()
	for i, to := range s.fields() {
		*to += sign * *from[i]
	}
}

// Stats returns the totals and the counters.
func (v *View) Stats() Stats {
	s := v.indexStats()
	v.readLog(s.countRecord)
	return s
}

// indexStats leaves out the hits and misses that only the access log has yet.
func (v *View) indexStats() Stats {
	s := v.stats
	s.Hits = v.hits
	return s
}

// Count adds to the counters. The catalog itself keeps Objects, Bytes, Saves, Evictions and Damaged.
func (t *Tx) Count(more Stats) {
	t.stats.Add(more)
	t.stats.Hits = 0
	t.hits += more.Hits
}

// ResetCounters sets the counters to zero, and leaves the totals.
func (t *Tx) ResetCounters() {
	t.stats = Stats{Objects: t.stats.Objects, Bytes: t.stats.Bytes}
	t.hits = 0
}

// A number is a value that is one integer.
type number int64

func (n *number) code(c *coder) { codeNumber(c, n) }

// fileNumbers is the value of tableTrash.
type fileNumbers []uint64

func (f *fileNumbers) code(c *coder) { codeList(c, (*[]uint64)(f), codeNumber[uint64]) }
