package process

import (
	"cmp"
	"errors"
	"io"
	"os"
	"time"
)

// lingerTime is how long to wait for more output once the command has ended. A
// server that it has started may hold the pipe for good.
const lingerTime = time.Second

// A tee shows one stream of a child's output, and logs it.
type tee struct {
	child, parent *os.File // the ends of a pipe
	log           *Log
	stream        byte
	show          io.Writer

	done      chan struct{} // closed once the fields below are final
	lingering bool
	err       error
}

// tees are those for standard output and standard error, or none.
type tees []*tee

func newTees(log *Log, show ...io.Writer) (tees, error) {
	var all tees
	for i, w := range show {
		parent, child, err := os.Pipe()
		if err != nil {
			all.start()
			_, _ = all.finish()
			return nil, err
		}
		all = append(all, &tee{child: child, parent: parent, log: log, stream: byte(i), show: w, done: make(chan struct{})})
	}
	return all, nil
}

// start must follow the start of the child.
func (all tees) start() {
	for _, t := range all {
		_ = t.child.Close() // the child has its own copy
		go t.copy()
	}
}

// finish must follow the end of the child. It reports whether another process
// kept a pipe open, and any failure to show the output.
func (all tees) finish() (lingering bool, err error) {
	for _, t := range all {
		_ = t.parent.SetReadDeadline(time.Now()) // which tells copy; Windows cannot, and waits
	}
	for _, t := range all {
		<-t.done
		lingering, err = lingering || t.lingering, cmp.Or(err, t.err)
	}
	return lingering, err
}

func (t *tee) copy() {
	defer close(t.done)
	defer func() { _ = t.parent.Close() }()
	buf := make([]byte, 32<<10)
	// Only the time spent reading counts against patience. The output may be going
	// to a pager, and nothing that the command wrote may be lost.
	childEnded, patience := false, lingerTime
	for {
		start := time.Now()
		if childEnded {
			_ = t.parent.SetReadDeadline(start.Add(patience))
		}
		n, err := t.parent.Read(buf)
		if childEnded {
			patience -= time.Since(start)
		}
		if n > 0 {
			t.log.add(t.stream, buf[:n])
			_, t.err = t.show.Write(buf[:n])
		}
		switch {
		case t.err != nil:
			return
		case errors.Is(err, os.ErrDeadlineExceeded) && !childEnded:
			childEnded = true
		case err != nil:
			t.lingering = !errors.Is(err, io.EOF)
			return
		}
	}
}
