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
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// Options configure [Serve].
type Options struct {
	// Cache must have been opened with Grace as its PathGrace. Closing it ends
	// the leases that Serve leaves behind, all at once.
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
}

// maxInFlight bounds the open files. The go command's -p sets the real number.
const maxInFlight = 128

type server struct {
	outputs *outputs
	ahead   lookahead

	mu   sync.Mutex
	out  io.Writer
	line []byte
}

// Serve answers the requests in in until they end or one says close. Faults of
// the cache are warnings, and a put fails only if its file cannot be written.
func Serve(ctx context.Context, in io.Reader, out io.Writer, opts Options) error {
	return serve(ctx, vfs.OS, in, out, opts)
}

func serve(ctx context.Context, fsys vfs.FS, in io.Reader, out io.Writer, opts Options) error {
	dir, err := filepath.Abs(opts.Dir)
	if err != nil {
		return err
	}
	gen, err := join(fsys, dir, opts.Grace)
	if err != nil {
		return fmt.Errorf("open the spool: %w", err)
	}
	warnings := warn.New(opts.Logger)
	var sweeping sync.WaitGroup
	sweeping.Go(func() {
		if err := sweep(fsys, dir); err != nil {
			warnings.Once("cannot remove an old spool", err)
		}
	})
	s := &server{
		outputs: &outputs{
			cache: opts.Cache,
			spool: spool{fsys, gen.dir},
			dir:   dir,
			alias: aliasUnder(fsys, opts.GoCache, dir),
			warn:  warnings,
		},
		out: out,
	}
	s.ahead = lookahead{fetch: s.outputs.get, slow: opts.SlowGets, due: make(map[string]chan response)}
	err = s.converse(ctx, newReader(in))
	if err := s.outputs.shrink(); err != nil {
		warnings.Once("cannot bring the cache back under its limits", err)
	}
	sweeping.Wait()
	if err := gen.leave(); err != nil {
		warnings.Once("cannot start the spool's grace period", err)
	}
	return err
}

func (s *server) converse(ctx context.Context, r *reader) error {
	if err := s.send(response{KnownCommands: []string{commandGet, commandPut, commandClose}}); err != nil {
		return err
	}
	// The last guesses are of no use, and a remote may be slow to answer them.
	ctx, cancel := context.WithCancel(ctx)
	defer s.ahead.guessing.Wait()
	defer cancel()
	var inFlight errgroup.Group
	inFlight.SetLimit(maxInFlight)
	last, err := s.dispatch(ctx, r, &inFlight)
	sendErr := inFlight.Wait()
	switch {
	case errors.Is(err, io.EOF):
		return nil // "go list" just exits, and may leave answers unread
	case err != nil || sendErr != nil:
		return errors.Join(err, sendErr)
	}
	return s.send(response{ID: last.ID})
}

// dispatch starts on each request up to the close, which it returns.
func (s *server) dispatch(ctx context.Context, r *reader, inFlight *errgroup.Group) (request, error) {
	for {
		req, err := r.next()
		if err != nil {
			return req, err
		}
		body := func(emit func([]byte)) error { return r.body(req, emit) }
		if req.Command == commandPut {
			d, err := s.outputs.spool.receive(body)
			if err != nil {
				s.outputs.spool.discard(d)
				return req, err
			}
			inFlight.Go(func() error {
				res := s.outputs.put(ctx, req, d)
				s.ahead.forget(req.ActionID)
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
		case s.ahead.slow:
			inFlight.Go(func() error { return s.ahead.answer(ctx, req, s.send) })
		default:
			err = s.ahead.answer(ctx, req, s.send)
		}
		if err != nil {
			return req, err
		}
	}
}

func (s *server) send(res response) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.line, err = res.appendLine(s.line[:0])
	if err == nil {
		_, err = s.out.Write(s.line)
	}
	return err
}
