package tier

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/larder/larder/derived/internal/zstdpool"
)

const (
	defaultTimeout = 5 * time.Second
	// Until the remote has answered once, it may not be there at all. This is
	// enough for a slow TLS handshake or for obtaining credentials.
	defaultFirstTimeout = 3 * time.Second

	// After its last byte, a Put waits for socket buffers to drain and for the
	// store to commit, which takes S3 minutes for a large multipart upload. So
	// it has twice the time-out, and a second more for every commitRate bytes.
	commitRate = 16 << 20
)

// A client makes single calls to the remote, each under a time-out. Its errors
// are callErrors.
type client struct {
	remote                Remote
	timeout, firstTimeout time.Duration
	zstd                  *zstdpool.Pool
	background            goroutines
	hedges                chan struct{} // a semaphore

	answers              atomic.Int64 // calls that reached the remote and returned by themselves
	downloaded, uploaded atomic.Int64 // bytes
}

func newClient(remote Remote, timeout time.Duration, zstd *zstdpool.Pool) *client {
	return &client{
		remote: remote, zstd: zstd, hedges: make(chan struct{}, maxHedges),
		timeout: cmp.Or(timeout, defaultTimeout), firstTimeout: cmp.Or(timeout, defaultFirstTimeout),
	}
}

func (c *client) hasAnswered() bool { return c.answers.Load() > 0 }

// slowAfter is how long an answer may take before it counts as slow.
func (c *client) slowAfter() time.Duration { return SlowAfter(c.timeout) }

// SlowAfter returns the time beyond which a record counts as slow under a time-out,
// for which zero means the default. A remote that is always slow is left alone.
func SlowAfter(timeout time.Duration) time.Duration {
	return max(cmp.Or(timeout, defaultTimeout)/5, time.Second)
}

// allow returns usual, unless the remote has yet to show that it is there.
func (c *client) allow(usual time.Duration) time.Duration {
	if c.hasAnswered() {
		return usual
	}
	return c.firstTimeout
}

// heard counts a method's result as an answer, if it is one, and returns its error for classify.
func (c *client) heard(call *call, err error) error {
	kind, _ := classify(callError{err})
	switch {
	case kind == unreachable && c.hasAnswered():
		return lostContact{err}
	case kind != unreachable && call.ctx.Err() == nil:
		c.answers.Add(1)
	}
	return err
}

func (c *client) has(ctx context.Context, key string) (bool, error) {
	return c.hasWithin(ctx, key, c.allow(c.timeout))
}

func (c *client) hasWithin(ctx context.Context, key string, timeout time.Duration) (bool, error) {
	var found bool
	call := newCall(ctx, timeout)
	go call.run(func() (err error) {
		ask := func(ctx context.Context) (bool, error) { return c.remote.Has(ctx, key) }
		found, err = hedge(c, call, c.slowAfter(), ask, func(bool) {})
		return c.heard(call, err)
	})
	if err := call.wait(); err != nil {
		return false, err
	}
	return found, nil
}

// An ordering says whether it matters which of two uploads of a key arrives last.
// If it does, a Put is never hedged: a store may still commit the request that lost.
type ordering bool

const (
	anyOrder ordering = false
	inOrder  ordering = true
)

func (c *client) putBytes(ctx context.Context, key string, b []byte, order ordering) error {
	return c.put(ctx, key, bytes.NewReader(b), int64(len(b)), order)
}

// put stores data. The remote may read it after put has returned, as net/http
// does, so its memory must never be reused.
func (c *client) put(ctx context.Context, key string, data io.ReaderAt, size int64, order ordering) error {
	timeout := c.allow(2*c.timeout + time.Duration(size/commitRate)*time.Second)
	call := newCall(ctx, timeout)
	call.moved(stride-1, timeout) // the first read shows that there is a connection, and sets the timer again
	var requests atomic.Int32
	send := func(ctx context.Context) (struct{}, error) {
		isFirst := requests.Add(1) == 1 // a second request has only what is left of the first one's time
		body := readerAtFunc(func(p []byte, off int64) (int, error) {
			if err := ctx.Err(); err != nil {
				return 0, err
			}
			n, err := data.ReadAt(p, off)
			if isFirst {
				call.moved(n, timeout)
			}
			return n, err
		})
		return struct{}{}, c.remote.Put(ctx, key, io.NewSectionReader(body, 0, size))
	}
	go call.run(func() (err error) {
		if order == anyOrder && size <= maxHedgedPut {
			_, err = hedge(c, call, timeout/2, send, func(struct{}) {})
		} else {
			_, err = send(call.ctx)
		}
		return c.heard(call, err)
	})
	if err := call.wait(); err != nil {
		return err
	}
	c.uploaded.Add(size)
	return nil
}

// read opens key on the call's goroutine and passes the stream to consume.
func (c *client) read(call *call, key string, consume func(io.Reader) error) error {
	open := func(ctx context.Context) (io.ReadCloser, error) { return c.remote.Get(ctx, key) }
	body, err := hedge(c, call, c.slowAfter(), open, func(late io.ReadCloser) { _ = late.Close() })
	err = c.heard(call, err)
	if errors.Is(err, fs.ErrNotExist) {
		return errAbsent
	} else if err != nil {
		return err
	}
	defer func() { _ = body.Close() }()
	return consume(readerFunc(func(p []byte) (int, error) {
		n, err := body.Read(p)
		c.downloaded.Add(int64(n))
		return n, err
	}))
}

// getAll returns a stream of about size bytes. It stops one byte past limit, so
// that the stream's parser refuses it. If the remote lacks key, the error
// matches errAbsent.
func (c *client) getAll(ctx context.Context, key string, size, limit int64) ([]byte, error) {
	buf := new(bytes.Buffer)
	call := newCall(ctx, c.allow(c.timeout))
	go call.run(func() error {
		return c.read(call, key, func(body io.Reader) error {
			call.moved(stride, c.timeout) // an answer earns the usual time-out
			buf.Grow(int(min(size, limit)) + bytes.MinRead)
			_, err := buf.ReadFrom(readerFunc(func(p []byte) (int, error) {
				if int64(buf.Len()) > limit {
					return 0, io.EOF
				}
				n, err := body.Read(p[:min(int64(len(p)), limit+1-int64(buf.Len()))])
				call.moved(n, c.timeout)
				return n, cmp.Or(err, call.ctx.Err())
			}))
			return err
		})
	})
	if err := call.wait(); err != nil {
		return nil, err
	}
	return buf.Bytes(), nil
}

// getHeader returns the start of a record, which is shorter than a header only if the record is.
func (c *client) getHeader(ctx context.Context, key string) (b []byte, err error) {
	err = retry(ctx, briefly, func() (err error) {
		b, err = c.getAll(ctx, key, headerSize, headerSize)
		return err
	})
	return b[:min(len(b), headerSize)], err
}

// A download reads one stream of the remote. Only time spent inside Read counts
// against the remote, so a slow local disk is not taken for a stall.
type download struct {
	call    *call
	pipe    *io.PipeReader
	timeout time.Duration
	left    time.Duration // of the time-out for the current stride
	moved   int           // bytes of the current stride
}

// get starts a download. If the remote lacks key, Read's error matches errAbsent.
func (c *client) get(ctx context.Context, key string) *download {
	first := c.allow(c.timeout)
	call := newCall(ctx, first)
	r, w := io.Pipe()
	context.AfterFunc(call.ctx, func() { _ = w.Close() })
	go call.run(func() error {
		return c.read(call, key, func(body io.Reader) error {
			_, err := io.Copy(w, body)
			return err
		})
	})
	// One byte short of a stride: the first to arrive earns the usual time-out.
	return &download{call: call, pipe: r, timeout: c.timeout, left: first, moved: stride - 1}
}

func (d *download) Read(p []byte) (int, error) {
	start := time.Now()
	d.call.timer.Reset(d.left)
	n, err := d.pipe.Read(p)
	d.call.timer.Stop()
	d.left -= time.Since(start)
	d.moved += n
	if d.moved >= stride {
		d.moved, d.left = 0, d.timeout
	}
	if err != nil {
		err = cmp.Or(d.call.wait(), err)
	}
	return n, err
}

func (d *download) close() {
	d.call.cancel(nil)
	_ = d.call.wait() // Read has reported whatever mattered
}

type readerAtFunc func(p []byte, off int64) (int, error)

func (f readerAtFunc) ReadAt(p []byte, off int64) (int, error) { return f(p, off) }
