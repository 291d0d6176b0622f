package tier

import (
	"context"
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
	// pack can never be out of date, and nobody will ask for the latest object.
	Interchangeable bool

	// Trivial, if set before Close, says that what this session saved is quick
	// to make again, and so is no reason to write a new list.
	Trivial atomic.Bool

	tier *Tier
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

// A Haste lets a fetch report a miss without waiting for the remote, if no list
// names the object and the remote has lately had nothing that the lists left out.
type Haste int

const (
	// Patient always waits for the remote's answer.
	Patient Haste = iota
	// LikelyNew is for an object that the remote probably lacks. The remote is
	// asked in the background, and later fetches wait if the guess was wrong.
	LikelyNew
	// Cheap is for an object that is quicker to make than to ask for. The remote
	// is asked about a few of these.
	Cheap
)

type hasteKey struct{}

// WithHaste returns a context whose fetches have that haste.
func WithHaste(ctx context.Context, h Haste) context.Context {
	return context.WithValue(ctx, hasteKey{}, h)
}

func hasteOf(ctx context.Context) Haste {
	h, _ := ctx.Value(hasteKey{}).(Haste)
	return h
}
