// Package gocacheprog keeps the go command's build cache in a [derived.Cache],
// by speaking the protocol of GOCACHEPROG.
//
// An action is one object, named "go/" and the action's ID in hexadecimal, with
// the attribute gocacheprog=1. Its digest is the output ID, and its ModTime the
// time of the put, here or on another machine.
//
// The go command wants each output as a file, and tools such as "go list
// -export" pass those paths to programs that open them after both processes
// have ended. So every object handed out is leased to the end, and its file has
// a grace period after that. An output that the cache does not take gets the
// same from a spool, outside the cache's limits.
package gocacheprog

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/internal/lookup"
	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// Options configure [Serve].
type Options struct {
	// Cache must have been opened with Grace as its PathGrace. Closing it ends
	// the leases that Serve leaves behind, all at once. If it is nil, every get
	// misses and every put goes to the spool.
	Cache *derived.Cache
	// Dir is the cache's folder, in which the spool is kept.
	Dir string
	// Grace is how long paths stay valid after Serve returns.
	Grace time.Duration
	// SlowGets says that a get may wait for the network, and must not hold up
	// the requests behind it. A local get takes less time than handing it to
	// another goroutine.
	SlowGets bool
	// GoCache is the go command's GOCACHE, if known.
	GoCache string
	Logger  *slog.Logger
	// OnClose, if set, is called before a request to close is answered.
	OnClose func()
}

// A Report says how a conversation went.
type Report struct {
	Hits, Misses int64
	// Built says that something other than the index of a folder was put.
	Built bool
	// Closed says that the client sent close, and so waits for this process to end.
	Closed bool
}

// maxInFlight bounds the open files. The go command's -p sets the real number.
const maxInFlight = 128

type server struct {
	outputs *outputs
	ahead   *lookahead // nil unless gets may go to a remote
	phase   phase
	onClose func()
	closed  bool

	inFlight errgroup.Group
	running  atomic.Int32 // goroutines of inFlight
	sweep    func()       // the old spools; it runs once, beside the first put or else at the end

	mu           sync.Mutex
	out          io.Writer
	line         []byte
	hits, misses int64
}

// Serve answers the requests in in until they end or one says close. Faults of
// the cache are warnings, and a put fails only if its file cannot be written.
func Serve(ctx context.Context, in io.Reader, out io.Writer, opts Options) (Report, error) {
	return serve(ctx, vfs.OS, in, out, opts)
}

func serve(ctx context.Context, fsys vfs.FS, in io.Reader, out io.Writer, opts Options) (Report, error) {
	dir, err := filepath.Abs(opts.Dir)
	if err != nil {
		return Report{}, err
	}
	spool := newSpool(fsys, dir, opts.GoCache, opts.Grace)
	warnings := warn.New(opts.Logger)
	s := &server{
		outputs: &outputs{
			cache: opts.Cache,
			spool: spool,
			dir:   dir,
			alias: aliasUnder(fsys, opts.GoCache, dir),
			warn:  warnings,
		},
		sweep: sync.OnceFunc(func() {
			if err := spool.sweep(); err != nil {
				warnings.Once("cannot remove an old spool", err)
			}
		}),
		onClose: opts.OnClose,
	}
	if opts.SlowGets {
		s.ahead = newLookahead(s.getRemotely, s.phase.sawPair)
	} else { // a remote has goroutines of its own
		in, out = rawPipes(in, out, func() bool { return s.running.Load() == 0 })
	}
	s.out = out
	err = s.converse(ctx, newReader(in))
	if err := s.outputs.shrink(); err != nil {
		warnings.Once("cannot bring the cache back under its limits", err)
	}
	s.sweep()
	if err := spool.leave(); err != nil {
		warnings.Once("cannot start the spool's grace period", err)
	}
	return Report{s.hits, s.misses, s.phase.built, s.closed}, err
}

// Briefly runs upkeep that a build must not wait for, since a stopped process
// may hold the cache's lock. After half a second it returns nil, and leaves the
// upkeep to go on until the cache is closed.
func Briefly(upkeep func() error) error {
	result := make(chan error, 1)
	go func() { result <- upkeep() }()
	select {
	case err := <-result:
		return err
	case <-time.After(500 * time.Millisecond):
		return nil
	}
}

// getRemotely is a get that may go to the remote.
func (s *server) getRemotely(ctx context.Context, req request, isGuess bool) response {
	if isGuess {
		return s.outputs.get(tier.WithExpectation(ctx, tier.Speculative), req)
	}
	start := time.Now()
	res := s.outputs.get(tier.WithExpectation(ctx, s.phase.next()), req)
	s.phase.got(!res.Miss, time.Since(start), func() bool { return isIndexFile(res.DiskPath) })
	return res
}

func (s *server) converse(ctx context.Context, r *reader) error {
	_, err := io.WriteString(s.out, greetingLine)
	if err != nil {
		return err
	}
	// The last guesses are of no use, and a remote may be slow to answer them.
	ctx, cancel := context.WithCancel(ctx)
	defer s.ahead.wait()
	defer cancel()
	ctx = lookup.With(ctx, lookup.PathOnly)
	s.inFlight.SetLimit(maxInFlight)
	last, err := s.dispatch(ctx, r)
	sendErr := s.inFlight.Wait()
	switch {
	case errors.Is(err, io.EOF):
		return nil // "go list" just exits, and may leave answers unread
	case err != nil || sendErr != nil:
		return errors.Join(err, sendErr)
	}
	s.closed = true
	if s.onClose != nil {
		s.onClose()
	}
	return s.send(response{ID: last.ID})
}

// dispatch starts on each request up to the close, which it returns.
func (s *server) dispatch(ctx context.Context, r *reader) (request, error) {
	for sweeping := false; ; {
		req, err := r.next()
		if err != nil {
			return req, err
		}
		body := func(emit func([]byte)) error { return r.body(req, emit) }
		if req.Command == commandPut {
			d, err := s.outputs.spool.receive(req.BodySize, body)
			if err != nil {
				d.discard()
				return req, err
			}
			if !sweeping {
				sweeping = true
				s.start(func() error { s.sweep(); return nil })
			}
			s.start(func() error {
				defer d.discard()
				res := s.outputs.put(ctx, req, d)
				s.ahead.forget(req.ActionID)
				s.phase.put(isIndex(d.reader()))
				return s.send(res)
			})
			continue
		}
		if err := body(func([]byte) {}); err != nil {
			return req, err
		}
		switch {
		case req.Command == commandClose:
			return req, nil
		case req.Command != commandGet:
			err = s.send(response{ID: req.ID, Err: fmt.Sprintf("larder: unknown command %q", req.Command)})
		case s.ahead != nil:
			s.start(func() error { return s.ahead.answer(ctx, req, s.send) })
		default:
			err = s.send(s.outputs.get(ctx, req))
		}
		if err != nil {
			return req, err
		}
	}
}

// start runs work on a goroutine of its own.
func (s *server) start(work func() error) {
	s.running.Add(1)
	s.inFlight.Go(func() error {
		defer s.running.Add(-1)
		return work()
	})
}

func (s *server) send(res response) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if res.Miss {
		s.misses++
	} else if len(res.OutputID) > 0 {
		s.hits++
	}
	s.line, err = res.appendLine(s.line[:0])
	if err == nil {
		_, err = s.out.Write(s.line)
	}
	return err
}
