package flight

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
)

// A backend is a load function whose nth attempt takes durations[n], or the last of them.
type backend struct {
	t            *testing.T
	durations    []time.Duration
	ignoresCtx   bool
	attempts     atomic.Int32
	running      atomic.Int32
	resultIsKept atomic.Bool
}

const never = 1000 * time.Hour

func (b *backend) load(ctx context.Context, l *Load) (int, error) {
	if b.running.Add(1) > 1 {
		b.t.Error("two loads ran at once")
	}
	defer b.running.Add(-1)
	n := int(b.attempts.Add(1))
	if b.ignoresCtx {
		ctx = context.Background()
	}
	select {
	case <-ctx.Done():
		return 0, ctx.Err()
	case <-time.After(b.durations[min(n, len(b.durations))-1]):
		b.resultIsKept.Store(!l.Detached())
		return 7, nil
	}
}

type patienceFunc func(context.Context) (context.Context, context.CancelFunc)

func withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, 2*time.Second)
}

// withHangUp is how a server sees a client's time-out.
func withHangUp(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	time.AfterFunc(2*time.Second, cancel)
	return ctx, cancel
}

// timeToServe has a caller arrive every second until one is served, or for an hour.
func timeToServe(t *testing.T, g *Group[string, int], b *backend, limit patienceFunc) time.Duration {
	began := time.Now()
	var served atomic.Bool
	var callers sync.WaitGroup
	defer callers.Wait()
	for !served.Load() && time.Since(began) < time.Hour {
		callers.Go(func() {
			ctx, cancel := limit(t.Context())
			defer cancel()
			_, err := g.Do(ctx, "k", b.load)
			if err == nil {
				served.Store(true)
			} else if ctx.Err() == nil {
				t.Errorf("a caller who was still waiting got %v", err)
			}
		})
		<-time.After(time.Second)
		synctest.Wait()
	}
	return time.Since(began)
}

func TestCallersWhoKeepComingAreServed(t *testing.T) {
	const quick, slow = 10 * time.Millisecond, 60500 * time.Millisecond
	for name, c := range map[string]struct {
		durations  []time.Duration
		ignoresCtx bool
		limit      patienceFunc
		within     time.Duration
	}{
		"a load hangs":              {[]time.Duration{never, quick}, false, withTimeout, 6 * time.Second},
		"and its clients hang up":   {[]time.Duration{never, quick}, false, withHangUp, 6 * time.Second},
		"three loads hang":          {[]time.Duration{never, never, never, quick}, false, withTimeout, 35 * time.Second},
		"every load is slow":        {[]time.Duration{slow}, false, withTimeout, 3 * slow},
		"and cannot be interrupted": {[]time.Duration{slow}, true, withTimeout, slow + time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := &backend{t: t, durations: c.durations, ignoresCtx: c.ignoresCtx}
				if took := timeToServe(t, new(Group[string, int]), b, c.limit); took > c.within {
					t.Errorf("the first caller was served after %v", took)
				}
				check.Equal(t, "the result is kept", b.resultIsKept.Load(), true)
			})
		})
	}
}

func TestACallerWithNoDeadlineDoesNotKeepAHungLoadAlive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g Group[string, int]
		b := &backend{t: t, durations: []time.Duration{never, time.Millisecond}}
		patient := start(context.Background(), &g, b.load)
		if took := timeToServe(t, &g, b, withTimeout); took > 6*time.Second {
			t.Errorf("the first caller was served after %v", took)
		}
		expect(t, patient, outcome{value: 7})
	})
}

func TestCallersWhoCameTogetherDoNotRestartALoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g Group[string, int]
		b := &backend{t: t, durations: []time.Duration{time.Minute}}
		patient := start(t.Context(), &g, b.load)
		for i := range 50 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i+1)*time.Second)
			defer cancel()
			start(ctx, &g, b.load)
		}
		expect(t, patient, outcome{value: 7})
		check.Equal(t, "attempts", b.attempts.Load(), 1)
	})
}

func TestOneCallerWhoRetriesIsServed(t *testing.T) {
	for name, c := range map[string]struct {
		durations []time.Duration
		pause     time.Duration
		tries     int
	}{
		"a slow load":            {[]time.Duration{3 * time.Second}, 0, 3},
		"a very slow load":       {[]time.Duration{61 * time.Second}, 0, 100},
		"with pauses":            {[]time.Duration{61 * time.Second}, 7 * time.Second, 30},
		"after three hung loads": {[]time.Duration{never, never, never, time.Millisecond}, 0, 10},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var g Group[string, int]
				b := &backend{t: t, durations: c.durations}
				for try := 1; !b.resultIsKept.Load(); try++ {
					if try > c.tries {
						t.Fatalf("no load finished in %d tries", c.tries)
					}
					ctx, cancel := withTimeout(t.Context())
					_, _ = g.Do(ctx, "k", b.load)
					cancel()
					<-time.After(c.pause)
					synctest.Wait()
				}
			})
		})
	}
}

func TestALoadThatOutlastsItsCallersIsStillCanceled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g Group[string, int]
		b := &backend{t: t, durations: []time.Duration{never}}
		for _, running := range []int32{0, 1} {
			ctx, cancel := withTimeout(t.Context())
			_, err := g.Do(ctx, "k", b.load)
			cancel()
			check.Is(t, err, context.DeadlineExceeded)
			synctest.Wait()
			check.Equal(t, "loads running after a time-out", b.running.Load(), running)
		}
		<-time.After(2 * time.Second)
		synctest.Wait()
		check.Equal(t, "loads running after twice the time", b.running.Load(), 0)
		check.Equal(t, "idle", g.Idle(), true)
	})
}

func TestSlowLoadsFinishForCallersWhoDoNotOverlap(t *testing.T) {
	for name, c := range map[string]struct {
		keys        int
		takes       time.Duration
		every       time.Duration
		limit       patienceFunc
		deaf, batch bool
	}{
		"it ignores its context": {1, time.Minute, 3 * time.Second, withTimeout, true, false},
		"the clients hang up":    {1, 5 * time.Second, 3 * time.Second, withHangUp, false, false},
		"callers are rare":       {1, 5 * time.Second, time.Hour, withTimeout, false, false},
		"many keys are slow":     {1500, 5 * time.Second, 10 * time.Second, withTimeout, false, false},
		"a batch in any order":   {50, 20 * time.Second, 10 * time.Second, withTimeout, false, true},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var g Group[int, int]
				backends, rng := make([]backend, c.keys), rand.New(rand.NewPCG(1, 2))
				for i := range backends {
					backends[i] = backend{t: t, durations: []time.Duration{c.takes}, ignoresCtx: c.deaf}
				}
				ask := func(keys []int) {
					ctx, cancel := c.limit(t.Context())
					defer cancel()
					_, _ = g.DoMany(ctx, keys, func(ctx context.Context, calls []*Call[int, int]) {
						value, err := backends[slices.Min(keys)].load(ctx, &calls[0].Load)
						for _, call := range calls {
							call.Value, call.Err = value, err
						}
					})
				}
				wanted := backends
				if c.batch {
					wanted = backends[:1]
				}
				for round, pending := 0, true; pending; round++ {
					if round > 25 {
						t.Fatal("some loads have not finished")
					}
					pending = false
					for key := range wanted {
						if wanted[key].resultIsKept.Load() {
							continue
						}
						keys := []int{key}
						if c.batch {
							keys = rng.Perm(c.keys)
						}
						pending = true
						go ask(keys)
					}
					<-time.After(c.every)
					synctest.Wait()
				}
			})
		})
	}
}

func TestADeafLoadThatHangsIsReplacedInTheEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g Group[string, int]
		hung := newGated()
		ctx, cancel := withTimeout(t.Context())
		defer cancel()
		expect(t, start(ctx, &g, hung.load), outcome{err: context.DeadlineExceeded})
		<-time.After(deafAfter)
		expect(t, start(t.Context(), &g, func(context.Context, *Load) (int, error) { return 3, nil }), outcome{value: 3})
		check.Equal(t, "detached", hung.self.Detached(), true)
		hung.result <- 1
	})
}
