package flight

import (
	"context"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/larder/larder/internal/check"
)

// A gatedBatch loads the length of each key once its gate is closed. The key "" fails.
type gatedBatch struct {
	gate chan struct{}
	keys []string
	ctx  context.Context

	results []Result[int]
	err     error
}

func startBatch(ctx context.Context, g *Group[string, int], keys ...string) *gatedBatch {
	b := &gatedBatch{gate: make(chan struct{})}
	go func() { b.results, b.err = g.DoMany(ctx, keys, b.load) }()
	synctest.Wait()
	return b
}

func (b *gatedBatch) load(ctx context.Context, calls []*Call[string, int]) {
	b.ctx = ctx
	for _, c := range calls {
		b.keys = append(b.keys, c.Key)
	}
	<-b.gate
	for _, c := range calls {
		c.Result = Result[int]{Value: len(c.Key)}
		if c.Key == "" {
			c.Err = io.EOF
		}
	}
}

func (b *gatedBatch) finish() {
	close(b.gate)
	synctest.Wait()
}

func TestOverlappingBatchesLoadEachKeyOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g Group[string, int]
		first := startBatch(t.Context(), &g, "k", "bb", "k", "")
		second := startBatch(context.Background(), &g, "ccc", "bb")
		single := start(t.Context(), &g, nil)
		check.Equal(t, "keys loaded", [][]string{first.keys, second.keys}, [][]string{{"k", "bb", ""}, {"ccc"}})
		check.Equal(t, "loading", []bool{g.Loading("ccc"), g.Loading("d")}, []bool{true, false})
		second.finish()
		first.finish()
		check.Equal(t, "the first's results", first.results, []Result[int]{{Value: 1}, {Value: 2}, {Value: 1}, {Err: io.EOF}})
		check.Equal(t, "the second's results", second.results, []Result[int]{{Value: 3}, {Value: 2}})
		expect(t, single, outcome{value: 1})
		check.Equal(t, "idle", g.Idle(), true)
	})
}

func TestABatchGoesOnWhileAnyKeyIsWaitedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g Group[string, int]
		batchCtx, leaveBatch := context.WithCancel(t.Context())
		singleCtx, leaveSingle := context.WithCancel(t.Context())
		b := startBatch(batchCtx, &g, "other", "k")
		single := start(singleCtx, &g, nil)
		leaveBatch()
		synctest.Wait()
		check.Is(t, b.err, context.Canceled)
		check.OK(t, b.ctx.Err())
		leaveSingle()
		expect(t, single, outcome{err: context.Canceled})
		check.Is(t, b.ctx.Err(), context.Canceled)
		check.Equal(t, "idle", g.Idle(), true)
		b.finish()
	})
}

func TestEveryLoadedValueIsReleasedOnceUnderContention(t *testing.T) {
	var loaded, released atomic.Int64
	var loads sync.WaitGroup
	g := Group[int, *atomic.Int32]{
		Retain: func(v *atomic.Int32) *atomic.Int32 {
			if v.Load() != 0 {
				t.Error("a released value was shared")
			}
			return v
		},
		Release: func(v *atomic.Int32) { released.Add(int64(v.Add(1))) },
	}
	value := func() *atomic.Int32 {
		loaded.Add(1)
		return new(atomic.Int32)
	}
	synctest.Test(t, func(t *testing.T) {
		for worker := range uint64(8) {
			loads.Go(func() {
				rng := rand.New(rand.NewPCG(worker, 0))
				for range 2000 {
					ctx, cancel := context.WithCancel(t.Context())
					if rng.IntN(3) == 0 {
						go cancel()
					}
					switch key := rng.IntN(6); rng.IntN(5) {
					case 0:
						g.Detach(key)
					case 1, 2:
						_, _ = g.Do(ctx, key, func(context.Context, *Load) (*atomic.Int32, error) { return value(), nil })
					default:
						_, _ = g.DoMany(ctx, []int{key, rng.IntN(6), rng.IntN(6)}, func(_ context.Context, calls []*Call[int, *atomic.Int32]) {
							for _, c := range calls {
								c.Value, c.Err = value(), nil
							}
						})
					}
					cancel()
				}
			})
		}
		loads.Wait()
	})
	check.Equal(t, "releases", released.Load(), loaded.Load())
	check.Equal(t, "idle", g.Idle(), true)
}

func TestALoadThatNobodyJoinsAllocatesOnce(t *testing.T) {
	var g Group[int, int]
	load := func(context.Context, *Load) (int, error) { return 1, nil }
	check.Equal(t, "allocations", testing.AllocsPerRun(100, func() { _, _ = g.Do(context.Background(), 1, load) }), 1)
}
