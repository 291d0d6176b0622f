package process

import (
	"cmp"
	"errors"
	"io"
	"os"
	"time"
)

// A tee shows one stream of a child's output, and logs it.
type tee struct {
	child, parent *os.File // the ends of a pipe
	log           *Log
	stream        byte
	show          io.Writer
	linger        time.Duration

	done chan struct{} // closed once err is final
	err  error
}

// errLingering means that the child has ended and another process still holds the pipe.
var errLingering = errors.New("the command left a process running that still holds its output")

// tees are those for standard output and standard error, or none.
type tees []*tee

func newTees(log *Log, linger time.Duration, show ...io.Writer) (tees, error) {
	var all tees
	for i, w := range show {
		parent, child, err := os.Pipe()
		if err != nil {
			all.start()
			_ = all.finish()
			return nil, err
		}
		all = append(all, &tee{child: child, parent: parent, log: log, stream: byte(i), show: w, linger: linger, done: make(chan struct{})})
	}
	return all, nil
}

// start must follow the start of the child.
func (all tees) start() {
	for _, t := range all {
		_ = t.child.Close() // the child has its own copy
		go func() {
			defer close(t.done)
			t.err = t.copy()
			_ = t.parent.Close()
		}()
	}
}

// finish must follow the end of the child. It returns a failure to show the output, or else errLingering or nil.
func (all tees) finish() (err error) {
	for _, t := range all {
		_ = t.parent.SetReadDeadline(time.Now()) // which tells copy; Windows cannot, and waits
	}
	for _, t := range all {
		<-t.done
		if err == nil || errors.Is(err, errLingering) {
			err = cmp.Or(t.err, err)
		}
	}
	return err
}

func (t *tee) Write(p []byte) (int, error) {
	t.log.add(t.stream, p)
	return t.show.Write(p)
}

// copy passes the stream on until it ends. No deadline decides the fate of the child's own
// output, so none is lost to a busy machine or to a pager that is slow to take it.
func (t *tee) copy() error {
	_, err := io.Copy(t, t.parent)
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	// The child has ended, so the rest of what it wrote is in the pipe.
	if ended, err := t.copyWaiting(); ended || err != nil {
		return err
	}
	// Another process holds the pipe: a filter that is about to end, or a server that never will.
	_, err = io.Copy(t, &patientReader{t.parent, t.linger})
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	if ended, err := t.copyWaiting(); ended || err != nil {
		return err
	}
	return errLingering
}

// copyWaiting passes on what is in the pipe, and reports whether that was the end.
func (t *tee) copyWaiting() (ended bool, err error) {
	_ = t.parent.SetReadDeadline(time.Time{})
	state := peekPipe(t.parent)
	_, err = io.CopyN(t, t.parent, int64(state.waiting))
	return state.ended, err
}

// A patientReader fails once its reads together have taken a certain time.
type patientReader struct {
	pipe     *os.File
	patience time.Duration
}

func (r *patientReader) Read(p []byte) (int, error) {
	start := time.Now()
	_ = r.pipe.SetReadDeadline(start.Add(r.patience))
	n, err := r.pipe.Read(p)
	r.patience -= time.Since(start)
	return n, err
}
