package derived

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/larder/larder/internal/check"
)

type buildFunc = func(context.Context, string) error

func writing(data string) buildFunc {
	return func(_ context.Context, path string) error { return os.WriteFile(path, []byte(data), 0o666) }
}

// A gate is a build that waits to be told how to end.
type gate chan buildFunc

func (g gate) build(ctx context.Context, path string) error {
	select {
	case finish := <-g:
		return finish(ctx, path)
	case <-ctx.Done():
		return ctx.Err()
	}
}

type outcome struct {
	data     string
	err      error
	panicked any
}

// ask calls GetOrBuild for "a" on another goroutine, and returns once that is waiting.
func ask(ctx context.Context, c *Cache, build buildFunc) <-chan outcome {
	result := make(chan outcome, 1)
	go func() {
		var o outcome
		defer func() { o.panicked = recover(); result <- o }()
		o.data, o.err = drain(c.GetOrBuild(ctx, "a", SaveOptions{}, build))
	}()
	synctest.Wait()
	return result
}

func wantBuilt(t *testing.T, result <-chan outcome, want string) {
	t.Helper()
	if got := <-result; got != (outcome{data: want}) {
		t.Fatalf("got %+v, want %q", got, want)
	}
}

// withTwoCaches runs a test in a bubble, and checks that it leaves the directory in order.
func withTwoCaches(t *testing.T, test func(t *testing.T, c, other *Cache, g gate)) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, Limits{})
		other := openAt(t, c.dir)
		test(t, c, other, make(gate))
		synctest.Wait()
		check.OK(t, c.Close())
		wantConsistent(t, other)
	})
}

func TestBuildRunsOnce(t *testing.T) {
	withTwoCaches(t, func(t *testing.T, c, other *Cache, g gate) {
		ctx, leave := context.WithCancel(background)
		first := ask(ctx, c, g.build)
		second, third := ask(background, c, writing("no")), ask(background, other, writing("no"))
		leave()
		check.Is(t, (<-first).err, context.Canceled)
		wantMiss(t, other, "a", nil) // Get does not wait
		g <- writing("built")
		wantBuilt(t, second, "built")
		wantBuilt(t, third, "built")
		check.Equal(t, "builds", c.Stats().Builds, 1)
	})
}

func TestFailedBuildIsTakenOver(t *testing.T) {
	for name, test := range map[string]struct {
		build buildFunc
		check func(outcome) bool
	}{
		"error": {
			func(ctx context.Context, path string) error {
				return errors.Join(writing("half")(ctx, path), io.ErrNoProgress)
			},
			func(o outcome) bool { return errors.Is(o.err, io.ErrNoProgress) },
		},
		"panic":   {func(context.Context, string) error { panic("boom") }, func(o outcome) bool { return o.panicked == "boom" }},
		"nothing": {func(context.Context, string) error { return nil }, func(o outcome) bool { return errors.Is(o.err, ErrInvalid) }},
	} {
		t.Run(name, func(t *testing.T) {
			withTwoCaches(t, func(t *testing.T, c, other *Cache, g gate) {
				ours := []<-chan outcome{ask(background, c, g.build), ask(background, c, writing("no"))}
				theirs := ask(background, other, writing("taken over"))
				g <- test.build
				for _, result := range ours {
					if o := <-result; !test.check(o) {
						t.Errorf("got %+v", o)
					}
				}
				wantBuilt(t, theirs, "taken over")
			})
		})
	}
}

func TestAbandonedBuildHoldsNobodyUp(t *testing.T) {
	withTwoCaches(t, func(t *testing.T, c, other *Cache, g gate) {
		ctx, leave := context.WithCancel(background)
		var buildCtx context.Context
		gone := ask(ctx, c, func(ctx context.Context, path string) error { buildCtx = ctx; return g.build(background, path) })
		theirs := ask(background, other, writing("fresh"))
		leave()
		check.Is(t, (<-gone).err, context.Canceled)
		check.Is(t, buildCtx.Err(), context.Canceled)
		wantBuilt(t, theirs, "fresh")
		g <- writing("late")
		synctest.Wait()
		wantContent(t, c, "a", nil, "fresh")
	})
}

func TestCloseEndsBuilds(t *testing.T) {
	withTwoCaches(t, func(t *testing.T, c, other *Cache, g gate) {
		ours, theirs := ask(background, c, g.build), ask(background, other, writing("theirs"))
		check.OK(t, c.Close())
		check.Is(t, (<-ours).err, ErrClosed)
		wantBuilt(t, theirs, "theirs")
	})
}

func TestWriteDetachesBuild(t *testing.T) {
	for _, who := range []string{"same cache", "other cache"} {
		pick := func(c, other *Cache) *Cache { return map[string]*Cache{"same cache": c, "other cache": other}[who] }
		t.Run("save by "+who, func(t *testing.T) {
			withTwoCaches(t, func(t *testing.T, c, other *Cache, g gate) {
				stale := ask(background, c, g.build)
				put(t, pick(c, other), "a", "saved")
				g <- writing("stale")
				wantBuilt(t, stale, "stale")
				wantContent(t, c, "a", nil, "saved")
				wantNames(t, c, "a")
			})
		})
		t.Run("removal by "+who, func(t *testing.T) {
			withTwoCaches(t, func(t *testing.T, c, other *Cache, g gate) {
				old := put(t, c, "a", "superseded")
				check.OK(t, c.Remove(put(t, c, "a", "removed").ID))
				stale := ask(background, c, g.build)
				check.OK(t, pick(c, other).Remove(old.ID))
				afresh := make(gate)
				later := ask(background, c, afresh.build)
				g <- writing("stale")
				wantBuilt(t, stale, "stale")
				wantMiss(t, c, "a", nil)
				afresh <- writing("fresh")
				wantBuilt(t, later, "fresh")
				wantContent(t, other, "a", nil, "fresh")
			})
		})
	}
}

func TestBuildMayUseTheCacheAndMakeATree(t *testing.T) {
	c := newCache(t, Limits{Total: 1})
	h, err := c.GetOrBuild(background, "outer", SaveOptions{}, func(ctx context.Context, path string) error {
		inner, err := c.GetOrBuild(ctx, "inner", SaveOptions{}, writing("part"))
		if err != nil {
			return err
		}
		defer inner.release()
		return inner.Restore(ctx, filepath.Join(path, "lib", "part"), RestoreOptions{})
	})
	check.OK(t, err)
	put(t, c, "pressure", "") // the result is leased
	path, err := h.Path()
	check.OK(t, err)
	check.Equal(t, "file", readFile(t, filepath.Join(path, "lib", "part")), "part")
	check.OK(t, h.Close())
	wantNames(t, c, "outer", "pressure")
	wantConsistent(t, c)
}
