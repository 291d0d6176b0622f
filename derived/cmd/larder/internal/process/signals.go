package process

import (
	"os"
	"os/signal"
	"sync"
	"syscall"
)

// A relay passes this process's signals on to a child.
type relay struct {
	signals chan os.Signal
	witness witness
	passing sync.WaitGroup
	stopped bool
	caught  bool // written by the goroutine in passing
}

// catchSignals must precede the start of the child, so that none is missed.
func catchSignals() *relay {
	r := &relay{signals: catch(relayed...)}
	r.witness.start()
	return r
}

func (r *relay) to(child *os.Process) {
	r.passing.Go(func() {
		for s := range r.signals {
			r.caught = true
			// The child meets a broken pipe by itself, once its own pipe is closed.
			if s != syscall.SIGPIPE && !r.witness.saw(s) {
				_ = child.Signal(s) // it may have just ended
			}
		}
	})
}

// stop gives the signals their usual effect again, and reports whether any came.
func (r *relay) stop() bool {
	if !r.stopped {
		r.stopped = true
		signal.Stop(r.signals)
		close(r.signals)
		r.passing.Wait()
		r.witness.stop()
	}
	return r.caught
}
