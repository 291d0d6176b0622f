package tier

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"
	"time"
)

// A call to the remote stalls when it takes longer than its time-out to answer
// or to move the next stride of bytes. Counting strides rather than bytes
// catches a remote that trickles.
const (
	stride = 64 << 10

	firstTimeout = 1500 * time.Millisecond // until the remote has answered once
	readTimeout  = 5 * time.Second

	// After its last byte, a Put waits for socket buffers to drain and for the
	// store to commit, which takes S3 minutes for a large multipart upload.
	putTimeout = 10 * time.Second
	commitRate = 16 << 20 // bytes that earn a Put another second

	// grace is how long a cancelled call is awaited before it is abandoned.
	grace = 250 * time.Millisecond
)

var (
	errStalled = errors.New("the remote is silent or too slow")
	errAbsent  = errors.New("the remote does not have it")
	errGoexit  = errors.New("the call ended in runtime.Goexit")
)

// timeout returns usual, unless the remote has yet to show that it is there.
func (t *Tier) timeout(usual time.Duration) time.Duration {
	if t.answered.Load() {
		return usual
	}
	return firstTimeout
}

// A call runs one method of the remote on a goroutine of its own, so that an
// implementation that panics or ignores its context holds up nobody.
type call struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer   // cancels ctx with errStalled
	done   chan struct{} // closed when the method has returned
	err    error         // valid after done
}

func newCall(ctx context.Context, timeout time.Duration) *call {
	c := &call{done: make(chan struct{})}
	c.ctx, c.cancel = context.WithCancelCause(ctx)
	c.timer = time.AfterFunc(timeout, func() { c.cancel(errStalled) })
	return c
}

// run calls f, and then cancels c.ctx if nothing else has.
func (c *call) run(f func() error) {
	defer func() {
		if p := recover(); p != nil {
			c.err = fmt.Errorf("panic: %v", p)
		}
		if c.err != nil && c.ctx.Err() != nil {
			c.err = context.Cause(c.ctx)
		}
		close(c.done)
		c.cancel(nil)
	}()
	c.err = errGoexit
	c.err = f()
}

// wait returns the outcome of run, or the reason for giving up on it.
func (c *call) wait() error {
	<-c.ctx.Done()
	c.timer.Stop()
	select {
	case <-c.done:
		return c.err
	case <-time.After(grace):
		return context.Cause(c.ctx)
	}
}

// heard notes that the remote has answered c, unless it only saw c cancelled.
func (t *Tier) heard(c *call) {
	if c.ctx.Err() == nil {
		t.answered.Store(true)
	}
}

func (t *Tier) has(key string) (bool, error) {
	var found bool
	c := newCall(t.uploading, t.timeout(readTimeout))
	go c.run(func() (err error) {
		found, err = t.opts.Remote.Has(c.ctx, key)
		t.heard(c)
		return err
	})
	if err := c.wait(); err != nil {
		return false, remoteError{err}
	}
	return found, nil
}

func (t *Tier) put(key string, data io.ReaderAt, size int64) error {
	timeout := t.timeout(putTimeout + time.Duration(size/commitRate)*time.Second)
	c := newCall(t.uploading, timeout)
	body := &putBody{call: c, timeout: timeout, data: data}
	go c.run(func() error {
		err := t.opts.Remote.Put(c.ctx, key, io.NewSectionReader(body, 0, size))
		t.heard(c)
		return err
	})
	if err := c.wait(); err != nil {
		return remoteError{err}
	}
	return nil
}

// A remoteError is an upload's failure for which the remote is to blame.
type remoteError struct{ error }

func (e remoteError) Unwrap() error { return e.error }

// A putBody takes being read as the progress of its call. The remote may read
// it after Put has returned, as net/http does, so data is never reused.
type putBody struct {
	call    *call
	timeout time.Duration
	data    io.ReaderAt

	mu    sync.Mutex
	moved int // bytes of the current stride
}

func (b *putBody) ReadAt(p []byte, off int64) (int, error) {
	if err := b.call.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := b.data.ReadAt(p, off)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.moved += n
	if b.moved >= stride {
		b.moved = 0
		b.call.timer.Reset(b.timeout)
	}
	return n, err
}

// A download reads one stream of the remote. Only time spent inside Read counts
// against the remote, so a slow local disk is not taken for a stall.
type download struct {
	call  *call
	pipe  *io.PipeReader
	left  time.Duration // of the timeout for the current stride
	moved int           // bytes of the current stride
}

// get starts a download. If the remote lacks key, Read returns errAbsent.
func (t *Tier) get(ctx context.Context, key string) *download {
	timeout := t.timeout(readTimeout)
	c := newCall(ctx, timeout)
	r, w := io.Pipe()
	context.AfterFunc(c.ctx, func() { _ = w.Close() })
	go c.run(func() error {
		body, err := t.opts.Remote.Get(c.ctx, key)
		t.heard(c)
		if errors.Is(err, fs.ErrNotExist) {
			return errAbsent
		} else if err != nil {
			return fmt.Errorf("%w", err) // a bare io.EOF must not pass for the end
		}
		defer func() { _ = body.Close() }()
		_, err = io.Copy(w, body)
		return err
	})
	// One byte short of a stride: the first to arrive earns the usual timeout.
	return &download{call: c, pipe: r, left: timeout, moved: stride - 1}
}

func (d *download) Read(p []byte) (int, error) {
	start := time.Now()
	d.call.timer.Reset(d.left)
	n, err := d.pipe.Read(p)
	d.call.timer.Stop()
	d.left -= time.Since(start)
	d.moved += n
	if d.moved >= stride {
		d.moved, d.left = 0, readTimeout
	}
	if err != nil {
		if failure := d.call.wait(); failure != nil {
			err = failure
		}
	}
	return n, err
}

func (d *download) close() {
	d.call.cancel(nil)
	_ = d.call.wait() // Read has reported whatever mattered
}
