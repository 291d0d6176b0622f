package tier

import (
	"context"
	"errors"
	"io/fs"
	"sync/atomic"
	"time"
)

const (
	// maxHedges bounds the second requests, which would only add to the load of a remote that is slow for all.
	maxHedges = 4
	// A larger stream would not arrive in the time that is left.
	maxHedgedPut = 4 << 20
)

// hedge runs a method of the remote for a call. If the call makes no progress for
// the time after, it runs the method a second time beside the first, and returns
// whichever is answered sooner. So one dead connection costs that time and no object.
//
// discard gets the value of a success that comes too late.
func hedge[T any](c *client, call *call, after time.Duration, method func(context.Context) (T, error), discard func(T)) (T, error) {
	type answer struct {
		value T
		err   error
	}
	var decided atomic.Bool
	// wins reports whether a is the first answer.
	wins := func(a answer) bool {
		first := decided.CompareAndSwap(false, true)
		if !first && a.err == nil {
			discard(a.value)
		}
		return first
	}
	firstCtx, cancelFirst := context.WithCancel(call.ctx)
	context.AfterFunc(call.ctx, cancelFirst) // not sooner, since a stream is read under it
	second := make(chan answer, 1)
	stop := call.whenIdle(after, func() {
		select {
		case c.hedges <- struct{}{}:
		default:
			return
		}
		defer func() {
			<-c.hedges
			_ = recover() // a faulty Remote is reported when the first request meets its fault
		}()
		value, err := method(call.ctx)
		if a := (answer{value, err}); (err == nil || errors.Is(err, fs.ErrNotExist)) && wins(a) {
			second <- a
			cancelFirst()
		}
	})
	defer stop()

	value, err := method(firstCtx)
	if wins(answer{value, err}) {
		return value, err
	}
	a := <-second
	return a.value, a.err
}
