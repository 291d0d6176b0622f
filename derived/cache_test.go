package derived

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

var storages = map[string]Storage{"complete": Complete, "compressed": Compressed}

func TestSavedContentReadsBack(t *testing.T) {
	for label, storage := range storages {
		t.Run(label, func(t *testing.T) {
			c := newCache(t, Limits{})
			for _, size := range []int{0, 1, verify.Tail, verify.Tail + 1, chunkSize - 1, chunkSize, 2*chunkSize + 7} {
				name, data, attrs := fmt.Sprint(size), noise(1, size), Attrs{"k": "v"}
				saved, err := c.Save(background, name, iotest.HalfReader(strings.NewReader(data)), SaveOptions{Attrs: attrs, Storage: storage})
				check.OK(t, err)
				check.Equal(t, "object", saved, Object{
					ID: saved.ID, Name: name, Attrs: attrs, Size: int64(size), Digest: sha256.Sum256([]byte(data)),
					Mode: 0o644, ModTime: saved.ModTime, Saved: saved.Saved, Accessed: saved.Saved,
				})
				check.Equal(t, "found", find(t, c, Query{Name: name}), []Object{saved})

				h := hold(t, c, name, attrs)
				if size <= verify.Tail+1 {
					check.OK(t, iotest.TestReader(h, []byte(data)))
				}
				path, err := h.Path()
				check.OK(t, err)
				info, err := os.Stat(path)
				check.OK(t, err)
				if readFile(t, path) != data || !filepath.IsAbs(path) || filepath.Ext(path) != "" || info.Mode()&0o222 != 0 {
					t.Errorf("Path gives %s, %v, %d bytes", path, info.Mode(), info.Size())
				}
				check.OK(t, h.Close())
				wantContent(t, c, name, attrs, data)
			}
			wantConsistent(t, c)
		})
	}
}

func TestNamesAndAttributesAreOnlyText(t *testing.T) {
	c := newCache(t, Limits{PerName: Unlimited})
	type slot struct {
		name  string
		attrs Attrs
	}
	slots := []slot{
		{"../../x", nil}, {"/", nil}, {"a\x00b\xff\n", nil}, {"A", nil}, {strings.Repeat("n", maxDescription), nil},
		{"a", nil}, {"a", Attrs{"": ""}}, {"a", Attrs{"b": ""}}, {"a", Attrs{"": "b"}}, {"ab", Attrs{"": ""}},
		{"a", Attrs{"b": "cd"}}, {"a", Attrs{"bc": "d"}}, {"a", Attrs{"b": "cd", "e": "f"}},
	}
	for i, s := range slots {
		put(t, c, s.name, fmt.Sprint(i), SaveOptions{Attrs: s.attrs})
	}
	for i, s := range slots {
		wantContent(t, c, s.name, s.attrs, fmt.Sprint(i))
	}
	wantContent(t, c, "a", Attrs{}, "5")
	wantMiss(t, c, "a", Attrs{"e": "f"})
	wantConsistent(t, c)
}

func TestBadArgumentsAreRefusedWithTheirCause(t *testing.T) {
	c := newCache(t, Limits{})
	save := func(name string, opts SaveOptions) error {
		_, err := c.Save(background, name, strings.NewReader(""), opts)
		return err
	}
	opening := func(dir string, opts Options) error { _, err := Open(dir, opts); return err }
	many := Attrs{}
	for i := range catalog.MaxAttrs + 1 {
		many[fmt.Sprint(i)] = ""
	}
	_, getErr := c.Get(background, "", nil)
	_, readerErr := c.Save(background, "a", nil, SaveOptions{})
	_, buildErr := c.GetOrBuild(background, "a", SaveOptions{}, nil)
	_, selfErr := c.SaveFile(background, "a", c.dir, SaveOptions{})
	_, idErr := ParseID("12")
	for cause, err := range map[string]error{
		"dir is empty":       opening("", Options{}),
		"PathGrace":          opening(c.dir, Options{PathGrace: -1}),
		"RemoteReadOnly":     opening(c.dir, Options{RemoteReadOnly: true}),
		"name is empty":      save("", SaveOptions{}),
		"EvictBy":            save("a", SaveOptions{EvictBy: "os"}),
		"Storage":            save("a", SaveOptions{Storage: 2}),
		"more than 1024":     save("a", SaveOptions{Attrs: many}),
		"more than 1048576":  save(strings.Repeat("n", maxDescription+1), SaveOptions{}),
		"derived: get:":      getErr,
		"reader is nil":      readerErr,
		"function is nil":    buildErr,
		"contains the cache": selfErr,
		"32 hexadecimal":     idErr,
	} {
		if !errors.Is(err, ErrInvalid) || !errors.Is(err, fs.ErrInvalid) || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want ErrInvalid because of %q", err, cause)
		}
	}
	check.Is(t, c.Remove(ID{}), fs.ErrNotExist)
	check.Is(t, c.SetVersion(ID{}, Version{}), ErrNotFound)
	wantNames(t, c)
}

func TestFailedSavePublishesNothing(t *testing.T) {
	c := newCache(t, Limits{Total: 1})
	put(t, c, "a", "old")
	long := func() io.Reader { return strings.NewReader(noise(1, 2*chunkSize)) }
	_, err := c.Save(background, "a", io.MultiReader(long(), iotest.ErrReader(io.ErrUnexpectedEOF)), SaveOptions{})
	check.Is(t, err, io.ErrUnexpectedEOF)

	ctx, cancel := context.WithCancel(background)
	defer cancel()
	cancelAtEnd := readerFunc(func([]byte) (int, error) { cancel(); return 0, io.EOF })
	_, err = c.Save(ctx, "a", io.MultiReader(long(), cancelAtEnd), SaveOptions{})
	check.Is(t, err, context.Canceled)
	wantContent(t, c, "a", nil, "old")
	wantConsistent(t, c)
}

func TestEqualContentIsStoredOnce(t *testing.T) {
	for _, size := range []int{100, chunkSize + 100} {
		c := newCache(t, Limits{})
		data := noise(1, size)
		a := put(t, c, "a", data)
		before, err := os.Stat(onlyBlob(t, c))
		check.OK(t, err)
		put(t, c, "b", data)
		put(t, c, "c", data, SaveOptions{Storage: Compressed})
		check.OK(t, c.Remove(a.ID))
		after, err := os.Stat(onlyBlob(t, c))
		check.OK(t, err)
		check.Equal(t, "same file", os.SameFile(before, after), true)
		check.Equal(t, "bytes", c.Stats().Bytes, int64(size))
		wantContent(t, c, "c", nil, data)
		wantConsistent(t, c)
	}
}

func TestFindSelectsByNameAttributesAndVersion(t *testing.T) {
	c := newCache(t, Limits{})
	attrs := Attrs{"os": "linux", "arch": "arm"}
	a := put(t, c, "a", "1", SaveOptions{Attrs: attrs})
	attrs["arch"] = "x86" // the cache has its own copy
	b := put(t, c, "b", "2", SaveOptions{Attrs: attrs})
	bare := put(t, c, "a", "3")
	b.Version, a.Version = &Version{}, &Version{math.MaxInt, -1}
	check.OK(t, c.SetVersion(a.ID, Version{9, 9}))
	check.OK(t, c.SetVersion(a.ID, *a.Version))
	check.OK(t, c.SetVersion(b.ID, *b.Version))
	for _, test := range []struct {
		q    Query
		want []Object
	}{
		{Query{}, []Object{a, b, bare}},
		{Query{Name: "a"}, []Object{a, bare}},
		{Query{Attrs: Attrs{"os": "linux"}}, []Object{a, b}},
		{Query{Name: "a", Attrs: Attrs{"arch": "x86"}}, nil},
		{Query{Attrs: Attrs{"os": ""}}, nil},
		{Query{Version: &Version{}}, []Object{b}},
	} {
		check.Equal(t, fmt.Sprint(test.q), find(t, c, test.q), test.want)
	}

	text, err := json.Marshal(a)
	check.OK(t, err)
	var back Object
	check.OK(t, json.Unmarshal(text, &back))
	check.Equal(t, "through JSON", back, a)
}

func TestFindLetsItsLoopUseTheCache(t *testing.T) {
	for _, q := range []Query{{}, {Name: "a"}} {
		dir := t.TempDir()
		c := openOn(t, faultfs.New(dir), dir, quiet)
		check.OK(t, c.SetLimits(Limits{PerName: Unlimited}))
		var want, got []ID
		for range catalog.PageSize + 3 {
			want = append(want, put(t, c, "a", "").ID)
		}
		for o, err := range c.Find(q) {
			check.OK(t, err)
			got = append(got, o.ID)
			put(t, c, "a", "")
			check.OK(t, c.Remove(o.ID))
		}
		check.Equal(t, "IDs", got, want)
	}
}

func TestAccessIsOrderedWithinOneClockTick(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, Limits{Total: 2})
		a, b := put(t, c, "a", "1"), put(t, c, "b", "2")
		h := hold(t, c, "a", nil)
		if !a.Accessed.Before(b.Accessed) || !b.Accessed.Before(h.Accessed) {
			t.Errorf("times %v, %v, %v do not rise", a.Accessed, b.Accessed, h.Accessed)
		}
		check.OK(t, h.Close())
		put(t, c, "c", "3")
		wantNames(t, c, "a", "c")
	})
}

func TestLimitsAndStatsOutlastTheCache(t *testing.T) {
	c := newCache(t, Limits{})
	l, err := c.Limits()
	check.OK(t, err)
	check.Equal(t, "defaults", l, Limits{Total: Unlimited, PerName: 3, PerAttr: 1, Bytes: 5 << 30})
	check.OK(t, c.SetLimits(Limits{Total: 1, PerName: Unlimited, PerAttr: -1}))
	put(t, c, "a", "1")
	wantMiss(t, c, "b", nil)
	_, err = drain(c.GetOrBuild(background, "b", SaveOptions{}, writing("22")))
	check.OK(t, err)
	wantContent(t, c, "b", nil, "22")
	want := Stats{Objects: 1, Bytes: 2, Hits: 1, Misses: 2, Saves: 2, Builds: 1, Evictions: 1}
	check.OK(t, c.Close())
	check.Equal(t, "stats after Close", c.Stats(), want)

	c = openAt(t, c.dir)
	check.Equal(t, "stats", c.Stats(), want)
	l, err = c.Limits()
	check.OK(t, err)
	check.Equal(t, "limits", l, Limits{Total: 1, PerName: Unlimited, PerAttr: 1, Bytes: 5 << 30})
	check.OK(t, c.SetLimits(Limits{Bytes: Unlimited}))
	stored := check.Must(c.local.limits())
	check.Equal(t, "Unlimited as stored", []int64{stored.PerName, stored.Bytes}, []int64{math.MaxInt64, math.MaxInt64})
}

func TestFileOutlastsItsLeaseByPathGrace(t *testing.T) {
	for name, endLease := range map[string]func(*Cache, *Handle) error{
		"Handle.Close": func(_ *Cache, h *Handle) error { return h.Close() },
		"Cache.Close":  func(c *Cache, _ *Handle) error { return c.Close() },
		"death": func(c *Cache, _ *Handle) error {
			unlockErr := c.local.session.Abandon()
			witness, err := Open(c.dir, quiet)
			if err != nil {
				return err
			}
			return errors.Join(unlockErr, witness.Close())
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				evictor := newCache(t, Limits{Total: 1})
				c := openOn(t, vfs.OS, evictor.dir, Options{PathGrace: time.Hour, Logger: quiet.Logger})
				put(t, c, "a", "lingers")
				h := hold(t, c, "a", nil)
				path, err := h.Path()
				check.OK(t, err)
				time.Sleep(2 * time.Hour) // the grace counts from the end of the lease
				check.OK(t, endLease(c, h))

				time.Sleep(time.Hour - time.Second)
				wantContent(t, evictor, "a", nil, "lingers")
				put(t, evictor, "b", "1")
				wantNames(t, evictor, "b")
				report, err := evictor.Verify(background, VerifyOptions{})
				check.OK(t, err)
				check.Equal(t, "orphans", report.Orphans, 0)
				check.Equal(t, "file", readFile(t, path), "lingers")

				time.Sleep(2 * time.Second)
				put(t, evictor, "c", "2")
				check.OK(t, c.Close())
				wantConsistent(t, evictor)
			})
		})
	}
}

// The go command holds a handle for every package of a build, and has little time for each.
func TestHandlesAreCheap(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	put(t, openOn(t, fsys, dir, quiet), "a", noise(1, 2*chunkSize))
	c := openOn(t, fsys, dir, quiet)
	before := fsys.OpenFiles()
	fsys.SetHook(func(op faultfs.Op, path string) error {
		if strings.HasPrefix(path, blobsDir(c)) && op != faultfs.Stat {
			t.Errorf("%s of an unchanged file", op)
		}
		return nil
	})
	for range 100 {
		_, err := hold(t, c, "a", nil).Path()
		check.OK(t, err)
	}
	if open := fsys.OpenFiles(); open > before+2 { // the index may have begun another file
		t.Errorf("open files rose from %d to %d", before, open)
	}

	c = openAt(t, dir)
	const most = 100
	allocations := testing.AllocsPerRun(100, func() {
		h, err := c.Get(background, "a", nil)
		if err != nil || h.Close() != nil {
			t.Fatal(err)
		}
	})
	if allocations > most {
		t.Errorf("Get and Close allocate %v times, want at most %d", allocations, most)
	}
}

func TestCloseTakesFilesFromUnderACall(t *testing.T) {
	for name, call := range map[string]func(*Cache, *Handle) error{
		"Path": func(_ *Cache, h *Handle) error { _, err := h.Path(); return err },
		"Save": func(c *Cache, _ *Handle) error {
			_, err := c.Save(background, "b", strings.NewReader("2"), SaveOptions{})
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			fsys := faultfs.New(dir)
			c := openOn(t, fsys, dir, quiet)
			put(t, c, "a", "1", SaveOptions{Storage: Compressed})
			h := hold(t, c, "a", nil)
			fsys.SetHook(func(op faultfs.Op, _ string) error {
				if op == faultfs.Chtimes {
					return c.Close()
				}
				return nil
			})
			check.Is(t, call(c, h), ErrClosed)
		})
	}
}

func TestCloseRacesWithEverything(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	for round := range 10 {
		c := openOn(t, fsys, dir, quiet)
		o := put(t, c, "a", noise(uint64(round), chunkSize+1), SaveOptions{Storage: Storage(round % 2)})
		h := hold(t, c, "a", nil)
		target := filepath.Join(t.TempDir(), "out")
		var started, done sync.WaitGroup
		for _, call := range []func() error{
			func() error {
				_, err := c.Save(background, "b", strings.NewReader(noise(0, chunkSize+round)), SaveOptions{})
				return err
			},
			func() error { _, err := drain(c.Open(o.ID)); return err },
			func() error {
				_, err := drain(c.GetOrBuild(background, noise(uint64(round), 9), SaveOptions{}, writing("")))
				return err
			},
			func() error { _, err := h.Path(); return err },
			func() error { return h.Restore(background, target, RestoreOptions{}) },
			func() error { return c.SetLimits(Limits{}) },
			func() error { _, err := c.Verify(background, VerifyOptions{}); return err },
		} {
			started.Add(1)
			done.Go(func() {
				started.Done()
				err := call()
				for err == nil {
					err = call()
				}
				if !errors.Is(err, ErrClosed) || !errors.Is(err, fs.ErrClosed) {
					t.Errorf("got %v, want ErrClosed", err)
				}
			})
		}
		started.Wait()
		done.Go(func() { _ = c.Close() })
		check.OK(t, c.Close())
		done.Wait()
		_, err := h.Read(nil)
		check.Is(t, err, ErrClosed)
		check.OK(t, errors.Join(h.Close(), h.Close()))
		check.Equal(t, "open files", fsys.OpenFiles(), 0)
	}
	wantConsistent(t, openAt(t, dir))
}
