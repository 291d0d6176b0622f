package derived

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/stall"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
)

// stop has another Cache take the directory's lock and keep it, as a stopped process would.
func stop(t *testing.T, dir string) (resume func()) {
	t.Helper()
	other := openAt(t, dir)
	holding, resumed := make(chan struct{}), make(chan struct{})
	var done sync.WaitGroup
	done.Go(func() {
		_ = other.local.update(func(*catalog.Tx) error {
			close(holding)
			<-resumed
			return nil
		})
		_ = other.Close()
	})
	<-holding
	resume = sync.OnceFunc(func() {
		close(resumed)
		done.Wait()
	})
	t.Cleanup(resume)
	return resume
}

func TestReadingGoesOnBesideAStoppedProcess(t *testing.T) {
	synctest.Test(t, testReadingGoesOnBesideAStoppedProcess)
}

func testReadingGoesOnBesideAStoppedProcess(t *testing.T) {
	first := newCache(t, Limits{})
	saved := put(t, first, "a", "1")
	put(t, first, "packed", "2", SaveOptions{Storage: Compressed})
	leased := hold(t, first, "a", nil)
	resume := stop(t, first.dir)

	start := time.Now()
	c := openAt(t, first.dir)
	for range 200 {
		wantContent(t, c, "a", nil, "1")
	}
	wantMiss(t, c, "absent", nil)
	check.Equal(t, "by ID", check.Must(drain(c.Open(saved.ID))), "1")
	check.Equal(t, "built", check.Must(drain(c.GetOrBuild(background, "a", SaveOptions{}, writing("no")))), "1")
	check.Equal(t, "at Path", readFile(t, check.Must(hold(t, c, "packed", nil).Path())), "2")
	wantNames(t, c, "a", "packed")
	check.Equal(t, "hits", c.Stats().Hits, 203)
	check.Equal(t, "limit", check.Must(c.Limits()).PerName, 3)
	check.OK(t, errors.Join(c.Close(), leased.Close(), first.Close()))
	if waited := time.Since(start); waited >= time.Second {
		t.Errorf("the two Caches waited for %v", waited)
	}

	resume()
	wantConsistent(t, openAt(t, first.dir))
}

func TestWritingBesideAStoppedProcessEndsWithItsContextOrClose(t *testing.T) {
	calls := map[string]func(context.Context, *Cache) error{
		"Save": func(ctx context.Context, c *Cache) error {
			_, err := c.Save(ctx, "b", strings.NewReader("2"), SaveOptions{})
			return err
		},
		"GetOrBuild": func(ctx context.Context, c *Cache) error {
			_, err := c.GetOrBuild(ctx, "b", SaveOptions{}, writing("2"))
			return err
		},
		"Verify": func(ctx context.Context, c *Cache) error {
			_, err := c.Verify(ctx, VerifyOptions{})
			return err
		},
	}
	c := newCache(t, Limits{})
	put(t, c, "a", "1")
	resume := stop(t, c.dir)
	waiting := make(chan error)
	for name, call := range calls {
		ctx, cancel := context.WithTimeout(background, 20*time.Millisecond)
		if err := call(ctx, c); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%s: got %v", name, err)
		}
		cancel()
	}
	go func() { waiting <- calls["Save"](background, c) }()
	wantContent(t, c, "a", nil, "1") // nor does a hit wait behind that save
	check.OK(t, c.Close())
	check.Is(t, <-waiting, ErrClosed)

	resume()
	c = openAt(t, c.dir)
	wantNames(t, c, "a")
	wantConsistent(t, c)
}

func TestHitThatCouldNotBeRecordedCountsLater(t *testing.T) {
	c := newCache(t, Limits{Total: 2})
	put(t, c, "used", "1")
	put(t, c, "unused", "2")
	leased := hold(t, c, "unused", nil)
	resume := stop(t, c.dir)
	check.OK(t, leased.Close())
	wantContent(t, c, "used", nil, "1")
	resume()

	update(t, c, func(*catalog.Tx) {})
	other := openAt(t, c.dir)
	put(t, other, "new", "3")
	wantNames(t, other, "used", "new")
	check.Equal(t, "hits", other.Stats().Hits, 2)
}

// The holder of the lock may only be slow, as when the disk takes long to sync.
func TestHitBesideALongTransactionCountsForTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, Limits{Total: 2})
		put(t, c, "held", "1")
		put(t, c, "unused", "2")
		wantMiss(t, c, "absent", nil) // the first look-up makes the access log
		resume := stop(t, c.dir)
		h := hold(t, c, "held", nil)
		resume()

		other := openAt(t, c.dir)
		put(t, other, "b", "3")
		wantNames(t, other, "held", "b")
		put(t, other, "c", "4")
		wantNames(t, other, "held", "c")
		check.OK(t, h.Close())
		put(t, other, "d", "5")
		wantNames(t, other, "c", "d")
	})
}

func TestPatienceRunsOutOnceForAStoppedProcessAndNeverForASlowDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		fsys := faultfs.New(dir)
		c := openOn(t, fsys, dir, quiet)
		ctx := stall.WithPatience(background, 3*time.Second)
		save := func() error {
			_, err := c.Save(ctx, "a", strings.NewReader(noise(1, 3*chunkSize)), SaveOptions{})
			return err
		}
		resume, start := stop(t, dir), time.Now()
		for range 5 {
			check.Is(t, save(), stall.Err)
		}
		check.Equal(t, "seconds waited", time.Since(start).Round(time.Second), 3*time.Second)
		resume()

		fsys.SetHook(func(op faultfs.Op, path string) error {
			if op == faultfs.Write && strings.HasPrefix(path, c.local.session.Dir()) {
				time.Sleep(time.Minute)
			}
			return nil
		})
		check.OK(t, save())
	})
}

func TestReadersDoNotWaitToEvictWhatIsTooOld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, Limits{MaxAge: time.Hour})
		put(t, c, "a", "1")
		stop(t, c.dir)
		time.Sleep(2 * time.Hour)
		start := time.Now()
		c.Stats()
		find(t, c, Query{})
		check.Must(c.Limits())
		check.Equal(t, "waited", time.Since(start), 0)
	})
}

func TestFileOfAnUnrecordedHitOutlastsEviction(t *testing.T) {
	c := newCache(t, Limits{Total: 1})
	put(t, c, "a", "held")
	resume := stop(t, c.dir)
	h := hold(t, c, "a", nil)
	path := check.Must(h.Path())
	resume()

	other := openAt(t, c.dir)
	put(t, other, "b", "")
	check.Must(other.Verify(background, VerifyOptions{}))
	check.Equal(t, "at Path", readFile(t, path), "held")
	check.Equal(t, "content", check.Must(drain(h, nil)), "held")
	check.OK(t, errors.Join(c.Close(), other.Close()))
	wantConsistent(t, openAt(t, c.dir))
}

func TestSlowLogHandlerHoldsUpNoOtherSave(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	logging, done := make(chan struct{}), make(chan struct{})
	handler := slog.NewTextHandler(writerFunc(func(p []byte) (int, error) {
		close(logging)
		<-done
		return len(p), nil
	}), nil)
	c := openOn(t, fsys, dir, Options{Logger: slog.New(handler), Remote: emptyRemote{}})
	check.OK(t, c.SetLimits(Limits{Total: 1}))
	put(t, c, "a", "1")
	evicted := onlyBlob(t, c)
	fsys.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Remove && path == evicted {
			return faultfs.ErrInjected
		}
		return nil
	})
	var slow sync.WaitGroup
	slow.Go(func() { _, _ = c.Save(background, "b", strings.NewReader("2"), SaveOptions{}) })
	<-logging
	put(t, c, "c", "3")
	close(done)
	slow.Wait()
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// An emptyRemote takes everything and keeps nothing.
type emptyRemote struct{}

func (emptyRemote) Get(context.Context, string) (io.ReadCloser, error)   { return nil, fs.ErrNotExist }
func (emptyRemote) Has(context.Context, string) (bool, error)            { return false, nil }
func (emptyRemote) Put(context.Context, string, *io.SectionReader) error { return nil }

func TestStatsFindAndLimitsTakeNoLock(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	put(t, c, "a", "1")
	fsys.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Lock {
			t.Errorf("locked %s", path)
		}
		return nil
	})
	check.Equal(t, "objects", c.Stats().Objects, 1)
	wantNames(t, c, "a")
	check.Must(c.Limits())
	fsys.SetHook(nil)
}
