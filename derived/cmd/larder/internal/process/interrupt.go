package process

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

// An Interrupt is the cause of a context that a signal has ended. It matches [context.Canceled].
type Interrupt syscall.Signal

func (i Interrupt) Error() string { return syscall.Signal(i).String() }

// Unwrap returns [context.Canceled].
func (Interrupt) Unwrap() error { return context.Canceled }

// Status returns that of a command which the signal has killed.
func (i Interrupt) Status() Status { return killedBy(syscall.Signal(i)) }

// Interruptible returns a context that a request to end this process cancels instead, until stop is called.
func Interruptible(parent context.Context) (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(parent)
	signals := catch(syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM)
	go func() {
		select {
		case s := <-signals:
			cancel(Interrupt(s.(syscall.Signal)))
		case <-ctx.Done():
		}
	}()
	return ctx, func() {
		signal.Stop(signals)
		cancel(nil)
	}
}

// catch is signal.Notify, except for what nohup or a shell's "&" has set aside: that must stay ignored, in a child too.
func catch(wanted ...os.Signal) chan os.Signal {
	signals := make(chan os.Signal, len(wanted))
	for _, s := range wanted {
		if !signal.Ignored(s) {
			signal.Notify(signals, s)
		}
	}
	return signals
}
