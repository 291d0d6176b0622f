package tier

import (
	"bytes"
	"context"
	"runtime"
	"sync"
)

// maxPreSavers bounds the goroutines that save ahead. Commits take turns, so more gain little.
const maxPreSavers = 4

// A preSaver offers predicted objects to the cache before they are asked for. The
// go command asks for one or two at a time, so decompressing, hashing and writing
// each only then would leave cores idle.
//
// It is only for interchangeable objects, which cannot go out of date in the cache.
type preSaver struct {
	ctx     context.Context
	client  *client
	cache   Cache
	onSaved func(*prediction) // is called with mu held

	mu      *sync.Mutex   // the prefetcher's
	queue   []*prediction // in the order in which they will be needed
	running int
}

func (s *preSaver) addLocked(p *prediction) {
	s.queue = append(s.queue, p)
	if p.hasArrived() {
		s.wakeLocked()
	}
}

// wakeLocked starts a goroutine if one may run. One processor is left for answering the caller.
func (s *preSaver) wakeLocked() {
	if len(s.queue) > 0 && s.running < min(max(runtime.GOMAXPROCS(0)-1, 1), maxPreSavers) {
		s.running++
		s.client.background.start(s.work)
	}
}

func (s *preSaver) work() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := s.nextLocked(); p != nil; p = s.nextLocked() {
		s.saveLocked(p)
	}
	s.running--
}

// nextLocked returns the first prediction that can be saved now, or nil.
func (s *preSaver) nextLocked() *prediction {
	isOver := func(p *prediction) bool { return p.retired || p.save != nil || p.record == nil }
	for len(s.queue) > 0 && isOver(s.queue[0]) {
		s.queue = s.queue[1:]
	}
	if s.ctx.Err() != nil {
		return nil
	}
	for _, p := range s.queue {
		if !isOver(p) && p.hasArrived() {
			return p
		}
	}
	return nil
}

// saveLocked lets go of mu while it works.
func (s *preSaver) saveLocked(p *prediction) {
	encoded := p.recordBytes()
	var apart prefetchedContent
	if p.content != nil {
		apart = prefetchedContent{p.content.key, p.content.data}
	}
	p.save = &preSave{
		from: transfer{recordSize: len(encoded), contentSize: int64(len(apart.data)), inline: p.content == nil, inPack: p.record.isPack},
		done: make(chan struct{}),
	}
	s.mu.Unlock()
	ok := s.save(p.Identity, encoded, apart)
	s.mu.Lock()
	p.save.ok = ok
	if ok {
		s.onSaved(p)
	}
	close(p.save.done)
}

type prefetchedContent struct {
	key  string
	data []byte
}

// save leaves whatever is wrong with an object for the fetch that asks for it to find and report.
func (s *preSaver) save(id Identity, encoded []byte, apart prefetchedContent) bool {
	rec, err := decodeRecord(encoded, id.Name, id.Attrs)
	if err != nil || rec.Mode.IsDir() {
		return false
	}
	compressed := rec.inline
	if len(compressed) == 0 && apart.key == contentKey(rec.Digest) {
		compressed = apart.data
	}
	if len(compressed) == 0 {
		return false
	}
	content := newContent(s.ctx, s.client.zstd, bytes.NewReader(compressed), rec.Object)
	defer content.release()
	return s.cache.SaveAhead(s.ctx, rec.Object, content)
}
