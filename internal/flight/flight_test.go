package flight

import (
	"context"
	"errors"
	"io"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

type outcome struct {
	value    int
	err      error
	panicked any
}

// start calls Do in a goroutine and returns once that is blocked or done.
func start(ctx context.Context, g *Group[string, int], load func(context.Context, *Load) (int, error)) <-chan outcome {
	done := make(chan outcome, 1)
	go func() {
		var o outcome
		defer func() { o.panicked = recover(); done <- o }()
		o.value, o.err = g.Do(ctx, "k", load)
	}()
	synctest.Wait()
	return done
}

// gated is a load that returns what the test sends it.
type gated struct {
	result chan int
	runs   atomic.Int32
	ctx    context.Context
	self   *Load
}

func newGated() *gated { return &gated{result: make(chan int)} }

func (l *gated) load(ctx context.Context, self *Load) (int, error) {
	l.runs.Add(1)
	l.ctx, l.self = ctx, self
	return <-l.result, nil
}

func expect(t *testing.T, done <-chan outcome, want outcome) {
	t.Helper()
	if got := <-done; got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestACallerWhoLeavesDoesNotFailTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g Group[string, int]
		l := newGated()
		ctx, cancel := context.WithCancel(t.Context())
		first, second, third := start(ctx, &g, l.load), start(t.Context(), &g, l.load), start(t.Context(), &g, l.load)
		cancel()
		expect(t, first, outcome{err: context.Canceled})
		if l.ctx.Err() != nil || l.self.Detached() {
			t.Error("the load was abandoned while callers waited")
		}
		l.result <- 7
		expect(t, second, outcome{value: 7})
		expect(t, third, outcome{value: 7})
		if l.runs.Load() != 1 || !g.Idle() {
			t.Errorf("%d runs, idle %v", l.runs.Load(), g.Idle())
		}
	})
}

func TestTheLastCallerToLeaveAbandonsTheLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		released := make(chan int, 1)
		g := Group[string, int]{Release: func(v int) { released <- v }}
		l := newGated()
		ctx, cancel := context.WithCancel(t.Context())
		only := start(ctx, &g, l.load)
		cancel()
		expect(t, only, outcome{err: context.Canceled})
		if l.ctx.Err() == nil || !l.self.Detached() {
			t.Error("the load was not abandoned")
		}
		l.result <- 7
		if v := <-released; v != 7 {
			t.Errorf("released %d", v)
		}
	})
}

func TestDetachedLoadsServeOnlyTheirCallers(t *testing.T) {
	for name, detach := range map[string]func(*Group[string, int]){
		"one": func(g *Group[string, int]) { g.Detach("k") },
		"all": (*Group[string, int]).DetachAll,
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var g Group[string, int]
				stale, fresh := newGated(), newGated()
				before := start(context.Background(), &g, stale.load)
				detach(&g)
				after := start(t.Context(), &g, fresh.load)
				stale.result <- 1
				expect(t, before, outcome{value: 1})
				if !stale.self.Detached() || fresh.self.Detached() || g.Idle() {
					t.Error("the wrong load was detached")
				}
				fresh.result <- 2
				expect(t, after, outcome{value: 2})
			})
		})
	}
}

func TestFailuresReachEveryCallerAndAreNotKept(t *testing.T) {
	for name, tc := range map[string]struct {
		end  func() error
		want outcome
	}{
		"error":  {func() error { return io.EOF }, outcome{err: io.EOF}},
		"panic":  {func() error { panic("boom") }, outcome{panicked: "boom"}},
		"goexit": {func() error { runtime.Goexit(); return nil }, outcome{err: errGoexit}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				g := Group[string, int]{Release: func(v int) {
					if v != 3 {
						t.Error("released the result of a failed load")
					}
				}}
				gate := make(chan struct{})
				load := func(context.Context, *Load) (int, error) { <-gate; return 1, tc.end() }
				first, second := start(t.Context(), &g, load), start(t.Context(), &g, load)
				close(gate)
				expect(t, first, tc.want)
				expect(t, second, tc.want)
				expect(t, start(t.Context(), &g, func(context.Context, *Load) (int, error) { return 3, nil }), outcome{value: 3})
			})
		})
	}
}

func TestReleaseFollowsEveryRetain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var retains, retainsAtRelease atomic.Int32
		g := Group[string, int]{
			Retain:  func(v int) int { retains.Add(1); return v + 1 },
			Release: func(int) { retainsAtRelease.Add(retains.Load()) },
		}
		l := newGated()
		first, second := start(t.Context(), &g, l.load), start(t.Context(), &g, l.load)
		l.result <- 7
		expect(t, first, outcome{value: 8})
		expect(t, second, outcome{value: 8})
		if n := retainsAtRelease.Load(); n != 2 {
			t.Errorf("releases saw %d retains, want one release after 2", n)
		}
	})
}

func TestAnEndedContextStartsNothing(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var g Group[string, int]
	if _, err := g.Do(ctx, "k", nil); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
