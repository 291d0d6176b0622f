package tier

import (
	"io"
	"sync/atomic"
)

// A Link is a Remote with what the command knows about its objects and a
// library's caller has no way to say. It serves one Tier, which [New] ties to it.
type Link struct {
	Remote

	// Topics name the roots under which sessions of this kind leave their
	// lists, the most specific first. Nil means the one root of all libraries.
	Topics []string

	// Interchangeable says that all objects with one name and set of attributes
	// are equally good, as the results of one compilation are. Then a copy in a
	// pack can never be out of date, an object may be saved before it is asked
	// for, and nobody will ask for the latest object.
	Interchangeable bool

	// IsLocal, if set, reports whether content is probably of use on this machine only.
	// Such an object is shared only by the first session of a topic, in case it is of use after all.
	IsLocal func(content *io.SectionReader) bool

	// Trivial, if set before Close, says that what this session saved is quick
	// to make again, and so is no reason to write a new list.
	Trivial atomic.Bool

	tier *Tier
}

func (l *Link) topics() []string {
	if l.Topics == nil {
		return []string{""}
	}
	return l.Topics
}

// Traffic is what a session has done on the remote.
type Traffic struct {
	Stats
	Downloaded, Uploaded int64 // bytes, hints included
	Lost                 int64 // uploads that will never arrive
	Pending              int   // uploads that are waiting or under way
}

// Traffic may be called after the cache has been closed too.
func (l *Link) Traffic() Traffic {
	t := l.tier
	if t == nil {
		return Traffic{}
	}
	traffic := Traffic{
		Stats:      t.Stats(),
		Downloaded: t.health.client.downloaded.Load(),
		Uploaded:   t.health.client.uploaded.Load(),
		Lost:       t.tally.lost.Load(),
	}
	if t.uploader != nil {
		traffic.Pending = t.uploader.queue.saves()
	}
	return traffic
}
