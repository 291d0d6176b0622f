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

// Freshness says how recent the remote's answer to a fetch must be.
type Freshness int

const (
	// Newest sees every upload that had ended when the fetch began, so only content
	// is fetched ahead for it. Interchangeable objects are always taken as Recent.
	Newest Freshness = iota
	// Recent accepts a record that was fetched ahead a moment ago.
	Recent
)

// Fetch looks for the object of exactly this name and these attributes, and
// passes it to save.
//
// Fetch reports whether save succeeded, or the object has just been saved by
// [Cache.SaveAhead]. A fault of the remote is a miss: the error is either ctx's
// or one that save met by itself.
func (t *Tier) Fetch(ctx context.Context, name string, attrs map[string]string, fresh Freshness, save Saver) (bool, error) {
	if t == nil {
		return false, nil
	}
	callCtx, cancel := t.health.join(ctx)
	defer cancel()
	if callCtx.Err() != nil {
		return false, ctx.Err()
	}
	id := Identity{name, attrs}
	f := &fetch{fetcher: t.fetcher, ctx: callCtx, id: id, key: id.key(), fresh: fresh, save: save}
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
	guesser  *guesser

	// lastStall is a stream that stalled while the remote answered otherwise.
	lastStall atomic.Pointer[stall]
}

type stall struct {
	key string
	at  time.Time
}

// A fetch is one call of Fetch.
type fetch struct {
	*fetcher
	ctx   context.Context
	id    Identity
	key   string
	fresh Freshness
	save  Saver

	predicted   *prediction // may be nil
	tookContent bool
	saveErr     error
	slow        bool // the record took long to come
}

// run reports whether the object was saved, and accounts for the outcome.
func (f *fetch) run() bool {
	f.loadCooldowns()
	if f.hasStalledLately() || f.uploader != nil && !f.uploader.queue.awaitSave(f.ctx, f.key) {
		return f.skip()
	}
	expected := expectationOf(f.ctx)
	if expected != Cheap {
		f.ahead.awaitLists(f.ctx)
	}
	var in listing
	f.predicted, in = f.ahead.claim(f.key, f.fresh)
	defer f.ahead.release(f.predicted)
	err := f.usePrediction()
	switch {
	case err == nil:
		return f.hit()
	case isMiss(err):
		return f.miss()
	}

	a, ok := f.reads.admit()
	if !ok {
		return f.skip()
	}
	f.ahead.loader.noteFetch()
	if !a.isTrial && f.guesser.guessAbsent(f.key, in, expected) {
		return f.miss()
	}
	err = f.ask(a)
	if err != nil && !isMiss(err) {
		return false
	}
	if in == unlisted {
		f.guesser.learn(err == nil)
	}
	if err != nil {
		return f.miss()
	}
	return f.hit()
}

// isMiss reports whether err says that the remote has no record.
func isMiss(err error) bool { return errors.Is(err, errAbsent) && !errors.Is(err, errContent) }

var errUnpredicted = errors.New("no usable record was fetched ahead")

// usePrediction returns nil if the object has come from what was fetched ahead.
func (f *fetch) usePrediction() error {
	p, interchangeable := f.predicted, f.ahead.link.Interchangeable
	if p != nil && p.save != nil {
		<-p.save.done // until then, its downloads are the saver's
		if p.save.ok {
			f.noteFetched(Object{Name: f.id.Name, Attrs: f.id.Attrs, Digest: p.digest}, p.save.from)
			return nil
		}
	}
	switch {
	case p == nil || p.record == nil || f.fresh == Newest && !interchangeable || !await(f.ctx, p.record.done):
	case interchangeable && p.record.absent && !p.record.isPack:
		return errAbsent
	case p.recordBytes() != nil && (interchangeable || time.Since(p.record.started) <= freshFor):
		return f.use(p.recordBytes(), p.record.isPack)
	}
	return errUnpredicted
}

func (f *fetch) noteFetched(obj Object, from transfer) {
	if f.uploader != nil {
		f.uploader.noteFetched(f.key, obj, from)
	}
}

func (f *fetch) skip() bool {
	f.tally.skipped.Add(1)
	return false
}

func (f *fetch) miss() bool {
	f.count(&f.tally.misses)
	if f.uploader != nil && expectationOf(f.ctx) != Speculative {
		f.uploader.usage.miss(f.key, f.id)
	}
	return false
}

func (f *fetch) hit() bool {
	if f.saveErr == nil {
		f.count(&f.tally.hits)
	}
	return f.saveErr == nil
}

func (f *fetch) count(outcomes *atomic.Int64) {
	if !lookup.Asks(f.ctx, lookup.Uncounted) || lookup.Asks(f.ctx, lookup.RemoteCounted) {
		outcomes.Add(1)
	}
}

// ask fetches the object itself, and tells the breaker how that went.
func (f *fetch) ask(a attempt) error {
	costly, err := f.tryAsAllowed(a)
	switch {
	case err != nil && !isMiss(err):
		if f.ctx.Err() == nil {
			f.recordFailure(a, f.id.Name, err, costly)
		}
	case !f.slow:
		f.reads.succeed(a)
	default:
		_, coolingDown := f.reads.fail(a, false)
		if coolingDown {
			f.tally.fail("fetch", f.id.Name, errStalled)
		}
	}
	return err
}

// tryAsAllowed tries again as the kind of failure allows. A failure is costly if
// it took seconds that the next fetch would lose too.
func (f *fetch) tryAsAllowed(a attempt) (costly bool, err error) {
	if a.isTrial {
		return true, f.try()
	}
	wasWell, patience := !f.reads.isFailing(), briefly
	if wasWell && !f.impatient {
		patience = patiently
	}
	before := f.client.answers.Load()
	err = retry(f.ctx, patience, f.try)
	kind, _ := classify(err)
	if kind == transient && patience == patiently && f.ctx.Err() == nil {
		f.state.saveCooldown(patienceCooldown, time.Now().Add(maxCooldown)) // or each process of a Makefile would wait as long
	}
	const ownAnswers = 3 // for the record, the times and the content
	switch {
	case kind != stalled:
		return kind == throttled, err
	case f.client.answers.Load() > before+ownAnswers:
		return false, f.try() // others got through, so one connection was at fault
	case wasWell && f.client.hasAnswered() && f.answersPromptly(f.ctx):
		f.lastStall.Store(&stall{f.key, time.Now()})
		return false, err
	}
	return true, err
}

// hasStalledLately keeps the build that follows a miss from waiting for the same stream again.
func (f *fetch) hasStalledLately() bool {
	last := f.lastStall.Load()
	return last != nil && last.key == f.key && time.Since(last.at) < minCooldown
}

func (f *fetch) try() error {
	start := time.Now()
	b, err := f.client.getAll(f.ctx, f.key, 0, maxRecord)
	// Such a record is still used, but a remote that is always this slow costs a
	// build of many small steps more than it saves.
	f.slow = time.Since(start) > f.client.slowAfter()
	if err != nil {
		return err
	}
	return f.use(b, false)
}

// recordFailure counts a failure against the remote, which may start a rest.
func (f *fetcher) recordFailure(a attempt, name string, err error, costly bool) {
	if !f.isSilent(err) {
		until, coolingDown := f.reads.fail(a, costly)
		if coolingDown && errors.Is(err, errStalled) {
			f.state.saveCooldown(readsCooldown, until)
			if f.lastStall.Load() == nil { // or else an answer to the watch would prove nothing
				f.watch()
			}
		}
	}
	f.tally.fail("fetch", name, err)
}

var errContent = errors.New("reading content")

// use checks a record and runs save. It returns the remote's fault, if any, and
// leaves save's own error in f.
func (f *fetch) use(encoded []byte, inPack bool) error {
	rec, err := decodeRecord(encoded, f.id.Name, f.id.Attrs)
	if err == nil && rec.Mode.IsDir() {
		rec.Times, err = f.client.getTimes(f.ctx, encoded)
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
		if f.saveErr == nil {
			from := transfer{recordSize: len(encoded), inline: len(rec.inline) > 0, inPack: inPack}
			if !from.inline {
				from.contentSize = stream.size
			}
			f.noteFetched(rec.Object, from)
		}
		return nil
	}
	f.saveErr = nil
	if f.uploader != nil && len(rec.inline) == 0 && f.ctx.Err() == nil && !errors.Is(fault, errAbsent) {
		f.state.markDamaged(stream.key)
	}
	return fmt.Errorf("%w: %w", errContent, fault)
}

// takeContent returns content that was fetched ahead, once: if it is damaged, the next try asks the remote.
func (f *fetch) takeContent(key string) []byte {
	if f.tookContent {
		return nil
	}
	content := f.predicted.awaitContent(f.ctx, key)
	f.tookContent = content != nil
	return content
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
		early := s.fetch.takeContent(s.key)
		if early != nil {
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
