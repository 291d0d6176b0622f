package metacache

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
)

// A dial is a validity that the test turns.
type dial struct{ atomic.Int32 }

func (d *dial) validity() (Token, error) { return Fixed(strconv.Itoa(int(d.Load())))() }

func TestGetOrLoadRunsOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache[int, []int](t, v1, Options{Dir: t.TempDir()})
		var loads atomic.Int32
		finish := make(chan struct{})
		load := func(context.Context) ([]int, error) {
			loads.Add(1)
			<-finish
			return []int{7}, nil
		}
		impatient, cancel := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		wg.Go(func() {
			if _, err := c.GetOrLoad(impatient, 1, load); !errors.Is(err, context.Canceled) {
				t.Errorf("the caller that left got %v", err)
			}
		})
		synctest.Wait()
		for range 4 {
			wg.Go(func() {
				if value, err := c.GetOrLoad(t.Context(), 1, load); err != nil || value[0] != 7 {
					t.Errorf("got %v, %v", value, err)
				} else {
					value[0]++ // on this caller's own copy
				}
			})
		}
		synctest.Wait()
		cancel()
		synctest.Wait()
		close(finish)
		wg.Wait()
		_, err := c.GetOrLoad(t.Context(), 1, load)
		if stats := c.Stats(); err != nil || loads.Load() != 1 || stats != (Stats{Hits: 1, Misses: 5}) {
			t.Errorf("%d loads, %+v, %v", loads.Load(), stats, err)
		}
		c.wantAll(map[int][]int{1: {7}})
	})
}

func TestFailedLoadsAreNotKept(t *testing.T) {
	c, failure := newCache[int, any](t, v1, Options{Dir: t.TempDir()}), errors.New("failure")
	if _, err := c.GetOrLoad(t.Context(), 1, func(context.Context) (any, error) { return 1, failure }); !errors.Is(err, failure) {
		t.Errorf("got %v, want the load's error", err)
	}
	unstorable := make(chan int)
	if value, err := c.GetOrLoad(t.Context(), 1, func(context.Context) (any, error) { return unstorable, nil }); value != unstorable || err != nil {
		t.Errorf("got %v, %v, want the value that cannot be stored", value, err)
	}
	c.wantWarnings(unencodable)
	defer func() {
		if r := recover(); r != "boom" {
			t.Errorf("recovered %v, want the load's panic", r)
		}
		c.wantAll(nil)
	}()
	_, _ = c.GetOrLoad(t.Context(), 1, func(context.Context) (any, error) { panic("boom") })
}

func TestWhatDetachesALoad(t *testing.T) {
	type cache = testCache[int, string]
	turn := func(c cache, d *dial, to int32) { d.Store(to); check.OK(c.t, c.Revalidate()) }
	for name, test := range map[string]struct {
		during func(cache, *dial)
		want   map[int]string
	}{
		"Set":            {func(c cache, _ *dial) { c.Set(1, "set") }, map[int]string{1: "set"}},
		"Delete":         {func(c cache, _ *dial) { c.Delete(1) }, nil},
		"Close":          {func(c cache, _ *dial) { _ = c.Close() }, nil},
		"a new token":    {func(c cache, d *dial) { turn(c, d, 1) }, nil},
		"there and back": {func(c cache, d *dial) { turn(c, d, 1); turn(c, d, 0) }, nil},
		"the same token": {func(c cache, d *dial) { turn(c, d, 0) }, map[int]string{1: "loaded"}},
		"another key":    {func(c cache, _ *dial) { c.Delete(2) }, map[int]string{1: "loaded"}},
	} {
		t.Run(name, func(t *testing.T) {
			var d dial
			c := newCache[int, string](t, d.validity, Options{Dir: t.TempDir()})
			value, err := c.GetOrLoad(t.Context(), 1, func(context.Context) (string, error) {
				test.during(c, &d)
				return "loaded", nil
			})
			if value != "loaded" || err != nil {
				t.Errorf("got %q, %v", value, err)
			}
			c.wantAll(test.want)
			turn(c, &d, 0)
			c.wantAll(test.want)
		})
	}
}

func TestTokensLiveSideBySide(t *testing.T) {
	var d dial
	dir := t.TempDir()
	c := newCache[int, string](t, d.validity, Options{Dir: dir})
	c.Set(1, "zero")
	d.Store(1)
	c.Set(2, "zero") // the token has not been computed again
	check.OK(t, c.Flush())
	check.OK(t, c.Revalidate())
	c.wantAll(nil)
	c.Set(1, "one")
	d.Store(0)
	check.OK(t, c.Revalidate())
	c.wantAll(map[int]string{1: "zero", 2: "zero"})
	newCache[int, string](t, Fixed("1"), Options{Dir: dir}).wantAll(map[int]string{1: "one"})
}

func TestRevalidateRacesWithLoadsAndCompactions(t *testing.T) {
	t.Parallel()
	const tokens = 3
	var d dial
	var turning sync.RWMutex // a load sees the dial only as Revalidate has seen it
	dir := t.TempDir()
	c := newCache[int, string](t, d.validity, Options{Dir: dir})
	valueFor := func(token int32) string { return strings.Repeat(strconv.Itoa(int(token)), 2<<10) }
	loaded := make(chan struct{})
	ctx, stop := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	for w := range 3 {
		wg.Go(func() {
			for rng := rand.New(rand.NewPCG(uint64(w), 0)); ctx.Err() == nil; {
				_, _ = c.GetOrLoad(context.Background(), rng.Int(), func(context.Context) (string, error) {
					turning.RLock()
					token := d.Load()
					turning.RUnlock()
					select {
					case loaded <- struct{}{}:
					case <-ctx.Done():
					}
					return valueFor(token), nil
				})
				if rng.IntN(100) == 0 {
					_ = c.Flush() // a failure would be logged
				}
			}
		})
	}
	for turn := range int32(rounds(60)) {
		for range 20 {
			<-loaded
		}
		turning.Lock()
		d.Store(turn % tokens)
		check.OK(t, c.Revalidate())
		turning.Unlock()
	}
	stop()
	wg.Wait()
	c.wantWarnings()
	for token := range int32(tokens) {
		d.Store(token)
		check.OK(t, c.Revalidate())
		count := 0
		for _, value := range c.All() {
			count++
			if value != valueFor(token) {
				t.Fatalf("token %d has an entry of token %c", token, value[0])
			}
		}
		if count == 0 {
			t.Errorf("token %d has no entries", token)
		}
	}
}

func TestNilLoadIsRefused(t *testing.T) {
	_, err := textCache(t, t.TempDir()).GetOrLoad(t.Context(), 1, nil)
	check.Is(t, err, ErrInvalid)
}

func TestHungLoadIsStartedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := textCache(t, t.TempDir())
		var loads, served atomic.Int32
		var wg sync.WaitGroup
		for range 30 { // callers overlap, so the first load always has one
			wg.Go(func() {
				ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
				defer cancel()
				_, err := c.GetOrLoad(ctx, 1, func(ctx context.Context) (string, error) {
					if loads.Add(1) == 1 {
						<-ctx.Done()
					}
					return "loaded", ctx.Err()
				})
				if err == nil {
					served.Add(1)
				}
			})
			time.Sleep(time.Second)
		}
		wg.Wait()
		if served.Load() < 20 {
			t.Errorf("%d callers of 30 were served", served.Load())
		}
	})
}
