package derived

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn/warntest"
)

func TestOversizeResultReachesEveryCaller(t *testing.T) {
	data := noise(1, 2<<20)
	for label, storage := range storages {
		t.Run(label, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var log warntest.Log
				c, g := openOn(t, vfs.OS, t.TempDir(), Options{Logger: log.Logger()}), make(gate)
				check.OK(t, c.SetLimits(Limits{Bytes: 1 << 20}))
				put(t, c, "other", "stays")
				handles := make(chan *Handle)
				for range 3 {
					go func() { handles <- check.Must(c.GetOrBuild(background, "a", SaveOptions{Storage: storage}, g.build)) }()
				}
				synctest.Wait()
				g <- writing(data)
				for range 3 {
					h, target := <-handles, filepath.Join(t.TempDir(), "out")
					check.Equal(t, "digest", h.Digest, sha256.Sum256([]byte(data)))
					check.Equal(t, "at Path", readFile(t, check.Must(h.Path())), data)
					check.OK(t, h.Restore(background, target, RestoreOptions{}))
					check.Equal(t, "restored", readFile(t, target), data)
					check.Equal(t, "read", check.Must(drain(h, nil)), data)
				}
				wantNames(t, c, "other")
				check.Equal(t, "warnings", len(log.Lines()), 1)
				wantConsistent(t, c)
			})
		})
	}
}

func TestOversizeTreeIsDelivered(t *testing.T) {
	c, target := newCache(t, Limits{Bytes: 100}), filepath.Join(t.TempDir(), "out")
	h, err := c.GetOrBuild(background, "a", SaveOptions{}, func(_ context.Context, path string) error {
		writeFile(t, filepath.Join(path, "lib", "part"), "content", 0o644)
		return nil
	})
	check.OK(t, err)
	check.OK(t, h.Restore(background, target, RestoreOptions{}))
	for _, root := range []string{target, check.Must(h.Path())} {
		check.Equal(t, "file", readFile(t, filepath.Join(root, "lib", "part")), "content")
	}
	check.OK(t, h.Close())
	wantConsistent(t, c)
}

func TestResultIsDeliveredWhenNoDiskHasRoomForACopy(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	fsys.SetFree(0)
	check.Equal(t, "content", check.Must(drain(c.GetOrBuild(background, "a", SaveOptions{}, writing("built")))), "built")
	wantNames(t, c)
	wantConsistent(t, c)
}

func TestBuildThatFillsTheCachesDiskRunsAgainElsewhere(t *testing.T) {
	c := newCache(t, Limits{})
	got, err := drain(c.GetOrBuild(background, "a", SaveOptions{}, func(ctx context.Context, path string) error {
		if strings.HasPrefix(path, c.dir) {
			return &fs.PathError{Op: "write", Path: path, Err: syscall.ENOSPC}
		}
		return writing("built")(ctx, path)
	}))
	check.OK(t, err)
	check.Equal(t, "content", got, "built")
}

// Whichever operation of the cache's fails, the caller gets what was built.
func TestNoSingleFaultFailsABuild(t *testing.T) {
	for n, reached := 1, true; reached; n++ {
		dir := t.TempDir()
		fsys := faultfs.New(dir)
		c := openOn(t, fsys, dir, quiet)
		fired := fsys.FailNth(n)
		h, err := c.GetOrBuild(background, "a", SaveOptions{}, writing("built"))
		reached = fired()
		fsys.SetHook(nil)
		check.Equal(t, fmt.Sprint("content after fault ", n), check.Must(drain(h, err)), "built")
		check.OK(t, c.Close())
	}
}

func TestValueThatCannotBeKeptIsReturned(t *testing.T) {
	c := newCache(t, Limits{Bytes: 1000})
	typed := check.Must(NewTyped[any](c))
	for name, want := range map[string]any{"too large": strings.Repeat("x", 2000), "cannot be encoded": make(chan int)} {
		got, err := typed.GetOrLoad(background, name, SaveOptions{}, func(context.Context) (any, error) { return want, nil })
		check.OK(t, err)
		check.Equal(t, name, got == want, true)
	}
	wantNames(t, c)
	wantConsistent(t, c)
}

func TestHungBuildIsRunAgainForLaterCallers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, Limits{})
		var runs atomic.Int32
		build := func(ctx context.Context, path string) error {
			if runs.Add(1) == 1 {
				<-ctx.Done()
				return ctx.Err()
			}
			return writing("built")(ctx, path)
		}
		var last <-chan outcome
		for range 20 {
			ctx, cancel := context.WithTimeout(background, 2*time.Second)
			defer cancel()
			last = ask(ctx, c, build)
			time.Sleep(time.Second)
		}
		wantBuilt(t, last, "built")
		wantContent(t, c, "a", nil, "built")
	})
}
