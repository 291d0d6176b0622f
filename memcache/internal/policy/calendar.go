package policy

import "github.com/larder/larder/memcache/internal/entry"

// A calendar keeps entries in the order of their last use, to the nearest tick,
// although hits do not move them. It has a FIFO list for each recent tick. An
// entry that turns out to have been used since it was filed is filed again.
//
// The lists are circular and singly linked through numbered nodes, and an entry's
// Place holds its node's number. Removal leaves a hole, and holes are compacted
// away once they are the majority.
type calendar struct {
	len  int    // entries, not counting holes
	cost uint64 // of those entries; only a hint, since it may wrap

	*ticks // nil while there has been no entry
	pages  []*page
	nodes  uint32 // how many have been numbered; the first is 1
	free   uint32 // a list of unused nodes, which zero ends
}

// calendarTicks is longer than an LRU cache keeps an unused key: see useTicks.
const calendarTicks = 1024

// ticks has the lists of the calendarTicks ticks up to now. List i is that of
// the tick whose low bits are i, and the oldest list has all older entries too.
type ticks struct {
	now    entry.Tick
	oldest uint32                // no older list has a node
	last   [calendarTicks]uint32 // each list's last node, or zero
}

const pageSize = 64

type page struct {
	entries [pageSize]*entry.Header
	next    [pageSize]uint32
}

func (c *calendar) at(node uint32) **entry.Header {
	return &c.pages[node/pageSize].entries[node%pageSize]
}

func (c *calendar) next(node uint32) *uint32 {
	return &c.pages[node/pageSize].next[node%pageSize]
}

// advance moves the calendar's time on, and merges the lists that grow too old.
func (c *calendar) advance(now entry.Tick) {
	if c.ticks == nil || c.now != now {
		c.turn(now)
	}
}

func (c *calendar) turn(now entry.Tick) {
	if c.ticks == nil {
		c.ticks = &ticks{now: now, oldest: uint32(now) % calendarTicks}
	}
	for ; c.now != now; c.now++ {
		oldest := uint32(c.now+1) % calendarTicks
		second := (oldest + 1) % calendarTicks
		if c.oldest == oldest {
			c.oldest = second
		}
		last := c.last[oldest]
		if last == 0 {
			continue
		}
		c.last[oldest] = 0
		if behind := c.last[second]; behind != 0 {
			*c.next(last), *c.next(behind) = *c.next(behind), *c.next(last)
		} else {
			c.last[second] = last
		}
	}
}

// listFor returns the list for an entry that was last used at the given time.
func (t *ticks) listFor(lastUse entry.Tick) uint32 {
	return uint32(t.now-min(ageOf(lastUse, t.now), calendarTicks-1)) % calendarTicks
}

// ageOf allows for a reader that has seen a later time than now.
func ageOf(lastUse, now entry.Tick) entry.Tick {
	if lastUse-now < ticksPerCache {
		return 0
	}
	return now - lastUse
}

// oldestList returns the oldest list that has a node. There must be one.
func (t *ticks) oldestList() uint32 {
	for t.last[t.oldest] == 0 {
		t.oldest = (t.oldest + 1) % calendarTicks
	}
	return t.oldest
}

// push files e last among the entries of its last use. The calendar must have been
// advanced.
func (c *calendar) push(e *entry.Header) { c.file(e, c.listFor(e.LastUse()), false) }

// refile is push that files e first. So within a tick, the entries that have been
// read leave before those that are yet to be.
func (c *calendar) refile(e *entry.Header) { c.file(e, c.listFor(e.LastUse()), true) }

func (c *calendar) file(e *entry.Header, list uint32, first bool) {
	node := c.newNode()
	*c.at(node) = e
	e.Place = entry.Recent | entry.Place(node)
	c.len++
	c.cost += uint64(e.Cost)

	if now := uint32(c.now); (now-list)%calendarTicks > (now-c.oldest)%calendarTicks {
		c.oldest = list
	}
	last := c.last[list]
	*c.next(node) = node
	if last != 0 {
		*c.next(node), *c.next(last) = *c.next(last), node
	}
	if last == 0 || !first {
		c.last[list] = node
	}
}

func (c *calendar) newNode() uint32 {
	if node := c.free; node != 0 {
		c.free = *c.next(node)
		return node
	}
	c.nodes++
	if int(c.nodes/pageSize) == len(c.pages) {
		c.pages = append(c.pages, new(page))
	}
	return c.nodes
}

// oldestAge returns the age under which the oldest entry is filed. There must be one.
func (c *calendar) oldestAge() entry.Tick {
	return (c.now - entry.Tick(c.skipHoles())) % calendarTicks
}

// skipHoles frees the nodes before the oldest entry, and returns that entry's list.
func (c *calendar) skipHoles() uint32 {
	for {
		list := c.oldestList()
		if *c.at(*c.next(c.last[list])) != nil {
			return list
		}
		c.freeFirst(list)
	}
}

// freeFirst frees the first node of a list, and returns its number.
func (c *calendar) freeFirst(list uint32) uint32 {
	last := c.last[list]
	first := *c.next(last)
	if first == last {
		c.last[list] = 0
	}
	*c.next(last) = *c.next(first)
	*c.next(first), c.free = c.free, first
	return first
}

// pop removes the entry that was filed as the oldest, and reports whether it has
// been used since. The calendar must not be empty.
func (c *calendar) pop() (e *entry.Header, used bool) {
	e, list := c.take()
	return e, c.listFor(e.LastUse()) != list
}

// take is pop that tells which list the entry was on.
func (c *calendar) take() (*entry.Header, uint32) {
	list := c.skipHoles()
	e := *c.at(c.freeFirst(list))
	c.vacate(e)
	return e, list
}

func (c *calendar) vacate(e *entry.Header) {
	*c.at(e.Place.Detail()) = nil
	c.len--
	c.cost -= uint64(e.Cost)
	e.Place = entry.Unqueued
}

func (c *calendar) remove(e *entry.Header) {
	c.vacate(e)
	c.compactIfSparse()
}

// compactIfSparse gives back the memory of holes and unused nodes.
func (c *calendar) compactIfSparse() {
	if int(c.nodes) > 2*c.len+pageSize {
		c.compact()
	}
}

func (c *calendar) compact() {
	old := *c
	*c = calendar{}
	for old.len > 0 {
		e, list := old.take()
		c.advance(old.now)
		c.file(e, list, false)
	}
}

// replace gives old's node to e.
func (c *calendar) replace(old, e *entry.Header) {
	*c.at(old.Place.Detail()) = e
	c.cost += uint64(e.Cost - old.Cost)
	e.Place, old.Place = old.Place, entry.Unqueued
}
