package tier

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/larder/larder/derived/internal/lookup"
)

// A Saver takes a fetched object. Content is downloaded only if it reads it.
// After a fault of the remote, it may be called again.
type Saver func(Object, *Content) error

// Fetch looks for the object of exactly this name and these attributes, and
// passes it to save.
//
// Fetch reports whether save succeeded. A fault of the remote is a miss: the
// error is either ctx's or one that save met by itself.
func (t *Tier) Fetch(ctx context.Context, name string, attrs map[string]string, save Saver) (bool, error) {
	if t == nil {
		return false, nil
	}
	callCtx, cancel := t.health.join(ctx)
	defer cancel()
	if callCtx.Err() != nil {
		return false, ctx.Err()
	}
	id := Identity{name, attrs}
	f := &fetch{fetcher: t.fetcher, ctx: callCtx, id: id, key: id.key(), save: save}
	if f.run() {
		return true, nil
	}
	if callCtx.Err() != nil {
		return false, ctx.Err()
	}
	return false, f.saveErr
}

// join returns a context that ends with ctx or with the Tier.
func (h *health) join(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	if h.ctx.Err() != nil {
		cancel()
	}
	stop := context.AfterFunc(h.ctx, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

// A fetcher holds what all fetches share.
type fetcher struct {
	*health
	ahead    *prefetcher
	uploader *uploader // nil if the Tier is read-only
	probes   probes
}

// A fetch is one call of Fetch.
type fetch struct {
	*fetcher
	ctx  context.Context
	id   Identity
	key  string
	save Saver

	saveErr error
	slow    bool // the record took long to come
}

// run reports whether the object was saved, and accounts for the outcome.
func (f *fetch) run() bool {
	f.loadCooldowns()
	if f.uploader != nil && !f.uploader.queue.awaitSave(f.ctx, f.key) {
		f.tally.skipped.Add(1)
		return false
	}
	early, standing := f.ahead.take(f.ctx, f.key)
	if early.record != nil && f.use(early) == nil {
		return f.hit()
	}
	a, ok := f.reads.admit()
	if !ok {
		f.tally.skipped.Add(1)
		return false
	}
	f.ahead.start()
	if standing == unlisted && !a.isTrial && f.guessAbsent(f.key, hasteOf(f.ctx)) {
		f.count(&f.tally.misses)
		return false
	}

	costly, err := f.ask(a)
	absent := errors.Is(err, errAbsent) && !errors.Is(err, errContent)
	if err != nil && !absent {
		if f.ctx.Err() == nil {
			f.recordFailure(a, f.id.Name, err, costly)
		}
		return false
	}
	if standing == unlisted {
		f.learn(!absent)
	}
	f.judgeSpeed(a)
	if absent {
		f.count(&f.tally.misses)
		return false
	}
	return f.hit()
}

func (f *fetch) hit() bool {
	if f.saveErr == nil {
		f.count(&f.tally.hits)
	}
	return f.saveErr == nil
}

func (f *fetch) count(outcomes *atomic.Int64) {
	if !lookup.Asks(f.ctx, lookup.Uncounted) {
		outcomes.Add(1)
	}
}

// ask fetches the object itself. A failure is costly if it took seconds that
// the next fetch would lose too.
func (f *fetch) ask(a attempt) (costly bool, err error) {
	if a.isTrial {
		return true, f.try()
	}
	before := f.client.answers.Load()
	err = retry(f.ctx, f.try)
	kind, _ := classify(err)
	const ownAnswers = 3 // for the record, the times and the content
	if kind == stalled && f.client.answers.Load() > before+ownAnswers {
		return false, f.try() // others got through, so one connection was at fault
	}
	return kind == stalled || kind == throttled, err
}

func (f *fetch) try() error {
	start := time.Now()
	b, err := f.client.getAll(f.ctx, f.key, 0, maxRecord)
	// Such a record is still used, but a remote that is always this slow costs a
	// build of many small steps more than it saves.
	f.slow = time.Since(start) > max(f.client.timeout/5, time.Second)
	if err != nil {
		return err
	}
	return f.use(fetched{record: b})
}

func (f *fetch) judgeSpeed(a attempt) {
	if !f.slow {
		f.reads.succeed(a)
		return
	}
	if _, coolingDown := f.reads.fail(a, false); coolingDown {
		f.tally.fail("fetch", f.id.Name, errStalled)
	}
}

// recordFailure counts a failure against the remote, which may start a rest.
func (f *fetcher) recordFailure(a attempt, name string, err error, costly bool) {
	if !f.isSilent(err) {
		until, coolingDown := f.reads.fail(a, costly)
		if coolingDown && errors.Is(err, errStalled) {
			f.state.saveCooldown(readsCooldown, until)
		}
	}
	f.tally.fail("fetch", name, err)
}

var errContent = errors.New("reading content")

// use checks a record and runs save. It returns the remote's fault, if any, and
// leaves save's own error in f.
func (f *fetch) use(got fetched) error {
	rec, err := decodeRecord(got.record, f.id.Name, f.id.Attrs)
	if err == nil && rec.Mode.IsDir() {
		rec.Times, err = f.client.getTimes(f.ctx, got.record)
	}
	if err != nil {
		return err
	}
	stream := &lazyStream{fetch: f, key: contentKey(rec.Digest)}
	defer stream.close()
	if len(rec.inline) > 0 {
		stream.src = bytes.NewReader(rec.inline)
	}
	content := newContent(f.ctx, f.client.zstd, stream, rec.Object)
	defer content.release()
	f.saveErr = f.save(rec.Object, content)

	fault := content.failure()
	if fault == nil {
		if f.saveErr == nil && f.uploader != nil {
			f.uploader.fetched(f.key, rec, got, stream.size)
		}
		return nil
	}
	f.saveErr = nil
	if f.uploader != nil && len(rec.inline) == 0 && f.ctx.Err() == nil && !errors.Is(fault, errAbsent) {
		f.state.markDamaged(stream.key)
	}
	return fmt.Errorf("%w: %w", errContent, fault)
}

// A lazyStream reads compressed content, which it gets only at the first Read.
type lazyStream struct {
	fetch    *fetch
	key      string
	src      io.Reader
	download *download
	size     int64 // read so far
}

func (s *lazyStream) Read(p []byte) (int, error) {
	if s.src == nil {
		if early := s.fetch.ahead.takeContent(s.fetch.ctx, s.key); early != nil {
			s.src = bytes.NewReader(early)
		} else {
			s.download = s.fetch.client.get(s.fetch.ctx, s.key)
			s.src = s.download
		}
	}
	n, err := s.src.Read(p)
	s.size += int64(n)
	return n, err
}

func (s *lazyStream) close() {
	if s.download != nil {
		s.download.close()
	}
}
