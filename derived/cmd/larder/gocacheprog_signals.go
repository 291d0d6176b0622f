package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

// heldSignals treats signals as the go command does. That outlives an interrupt
// or a quit while the program that it runs winds down, and fails if its cache
// goes first; its exit ends the input. Any other signal ends both at once.
type heldSignals struct{ stop, pipe chan os.Signal }

func holdSignals(hold bool) heldSignals {
	s := heldSignals{make(chan os.Signal, 1), make(chan os.Signal, 1)}
	if hold {
		signal.Notify(s.stop, os.Interrupt, syscall.SIGQUIT)
		signal.Notify(s.pipe, syscall.SIGPIPE)
	}
	return s
}

// forget drops an interrupt or quit that the go command has outlived.
func (s heldSignals) forget() {
	select {
	case <-s.stop:
	default:
	}
}

// passTo makes an interrupt or quit call stop, until ctx ends. One that has come already counts too.
func (s heldSignals) passTo(ctx context.Context, stop func()) {
	go func() {
		select {
		case <-s.stop:
			stop()
		case <-ctx.Done():
		}
	}()
}

func (s heldSignals) release() {
	signal.Stop(s.stop)
	signal.Stop(s.pipe)
}
