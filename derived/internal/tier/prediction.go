package tier

import (
	"context"
	"time"
)

// freshFor is how long a record that was fetched ahead may wait to be used,
// unless objects are interchangeable. Another machine may replace it meanwhile.
const freshFor = 5 * time.Second

// A prediction is an object that a list says the session will ask for, with the
// downloads that bring it. It belongs to prefetcher.mu until it is claimed, and
// then to the fetch that claimed it.
type prediction struct {
	*listed
	record  *prefetch // the record's own stream or its pack; may be nil
	content *prefetch // may be nil

	retired bool     // it has been claimed or dropped
	save    *preSave // nil unless it has been offered to the cache
}

// A preSave is the saving of an object before it is asked for.
type preSave struct {
	from transfer
	done chan struct{}
	ok   bool // valid after done
}

// A transfer says in what form an object came from the remote, or went there.
type transfer struct {
	recordSize  int
	contentSize int64 // compressed; zero if it did not move apart from the record
	inline      bool  // the record has the content
	inPack      bool
}

// hasArrived reports whether all of p's downloads have ended.
func (p *prediction) hasArrived() bool {
	return (p.record == nil || isClosed(p.record.done)) && (p.content == nil || isClosed(p.content.done))
}

// recordBytes returns nil unless the download of p's record, which must have ended, brought one.
func (p *prediction) recordBytes() []byte {
	if p.place < uint32(len(p.record.pack)) {
		return p.record.pack[p.place]
	}
	return p.record.data
}

// awaitContent returns the stream of key if it was fetched ahead for p, which may be nil.
func (p *prediction) awaitContent(ctx context.Context, key string) []byte {
	if p == nil || p.content == nil || p.content.key != key || !await(ctx, p.content.done) {
		return nil
	}
	return p.content.data
}

// await reports whether c was closed before ctx ended.
func await(ctx context.Context, c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	case <-ctx.Done():
		return false
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
