package gocacheprog

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn/warntest"
)

// TestMain keeps the last resort of the spool out of the machine's own temporary folder.
func TestMain(m *testing.M) {
	temp := check.Must(os.MkdirTemp("", "gocacheprog"))
	defer func() { _ = os.RemoveAll(temp) }()
	_, _ = os.Setenv("TMPDIR", temp), os.Setenv("TMP", temp)
	m.Run()
}

func id(content []byte) []byte {
	sum := sha256.Sum256(content)
	return sum[:]
}

func get(action string) message {
	return message{Request: request{Command: commandGet, ActionID: id([]byte(action))}}
}

func put(action string, body []byte) message {
	return message{request{0, commandPut, id([]byte(action)), id(body), int64(len(body))}, body}
}

// A fixture is a cache's folder that sessions come to and go from.
type fixture struct {
	Options
	t      *testing.T
	fs     vfs.FS
	remote derived.Remote
	log    warntest.Log
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, fs: vfs.OS}
	f.Options = Options{Dir: t.TempDir(), Grace: time.Hour, Logger: f.log.Logger()}
	return f
}

func (f *fixture) withCache(use func(*derived.Cache) error) error {
	cache, err := derived.Open(f.Dir, derived.Options{Remote: f.remote, PathGrace: f.Grace, Logger: f.Logger})
	if err != nil {
		return err
	}
	return errors.Join(use(cache), cache.Close())
}

func (f *fixture) limit(bytes int64) {
	check.OK(f.t, f.withCache(func(c *derived.Cache) error { return c.SetLimits(derived.Limits{Bytes: bytes}) }))
}

func (f *fixture) stats() (stats derived.Stats) {
	check.OK(f.t, f.withCache(func(c *derived.Cache) error { stats = c.Stats(); return nil }))
	return stats
}

func (f *fixture) session(in io.Reader, out io.Writer) error {
	return f.withCache(func(c *derived.Cache) error {
		opts := f.Options
		opts.Cache = c
		_, err := serve(f.t.Context(), f.fs, in, out, opts)
		return err
	})
}

// try sends messages all at once and hangs up, as "go list" does. It returns
// the responses in the order of their requests.
func (f *fixture) try(messages ...message) ([]response, error) {
	for i := range messages {
		messages[i].Request.ID = int64(i + 1)
	}
	var out bytes.Buffer
	err := f.session(bytes.NewReader(encode(messages...)), &out)
	responses := make([]response, len(messages)+1)
	for line := range bytes.Lines(out.Bytes()) {
		var res response
		err = errors.Join(err, json.Unmarshal(line, &res))
		responses[res.ID] = res
	}
	return responses[1:], err
}

func (f *fixture) ask(m message) response {
	f.t.Helper()
	responses, err := f.try(m)
	check.OK(f.t, err)
	if responses[0].ID != 1 || responses[0].Err != "" {
		f.t.Fatalf("%s: %+v", m.Request.Command, responses[0])
	}
	return responses[0]
}

func (f *fixture) wantWarnings(n int) {
	f.t.Helper()
	if lines := f.log.Lines(); len(lines) != n {
		f.t.Errorf("want %d warnings, got %q", n, lines)
	}
}

func (f *fixture) wantNoTemp() {
	f.t.Helper()
	if left, _ := filepath.Glob(filepath.Join(generationsDir(f.Dir), "*", "tmp-*")); len(left) > 0 {
		f.t.Errorf("left %q", left)
	}
}

func TestConversationEndsAtClose(t *testing.T) {
	f := newFixture(t)
	var out strings.Builder
	check.OK(t, f.session(strings.NewReader(`{"ID":1,"Command":"get","ActionID":"AAAA"}
{"ID":2,"Command":"get2","BodySize":1,"Novel":true}
"AA=="
{"ID":3,"Command":"close"}
nothing after a close is read`), &out))
	want := `{"ID":0,"KnownCommands":["get","put","close"]}
{"ID":1,"Miss":true}
{"ID":2,"Err":"larder: unknown command \"get2\""}
{"ID":3}
`
	check.Equal(t, "conversation", out.String(), want)
	f.wantWarnings(0)
}

func TestGetReturnsTheLastPut(t *testing.T) {
	f := newFixture(t)
	for _, body := range [][]byte{{}, []byte("x"), noise(300_000)} {
		before := time.Now()
		path := f.ask(put("action", body)).DiskPath
		after := time.Now()
		wantContent(t, path, body)
		if !filepath.IsAbs(path) || filepath.Ext(path) != "" {
			t.Errorf("path %s: want it absolute, with no extension", path)
		}
		got := f.ask(get("action"))
		if got.Time.Before(before) || got.Time.After(after) {
			t.Errorf("time %v, want that of the put, from %v to %v", got.Time, before, after)
		}
		want := response{ID: 1, OutputID: id(body), Size: int64(len(body)), Time: got.Time, DiskPath: path}
		check.Equal(t, "hit", got, want)

		first := stat(t, path)
		again := stat(t, f.ask(put("other action", body)).DiskPath)
		if !os.SameFile(first, again) || !first.ModTime().Equal(again.ModTime()) {
			t.Error("a second put rewrote the file")
		}
	}
	if n := f.stats().Objects; n != 2 {
		t.Errorf("%d objects, want the last put of each action", n)
	}
	f.wantWarnings(0)
	f.wantNoTemp()
}

func TestPathsOutliveEviction(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		f.limit(1500)
		evicted, kept, tooLarge := noise(1000), noise(1001), noise(2000)
		f.ask(put("evicted", evicted))
		paths := map[string][]byte{f.ask(get("evicted")).DiskPath: evicted}
		f.ask(put("kept", kept))
		paths[f.ask(put("too large", tooLarge)).DiskPath] = tooLarge
		f.wantWarnings(1)

		time.Sleep(f.Grace - time.Second)
		if !f.ask(get("evicted")).Miss || !f.ask(get("too large")).Miss {
			t.Error("the limit does not hold")
		}
		f.ask(put("kept", kept))
		for path, body := range paths {
			wantContent(t, path, body)
		}

		time.Sleep(f.Grace + time.Second)
		wantContent(t, f.ask(get("kept")).DiskPath, kept)
		for path := range paths {
			if exists(path) {
				t.Errorf("%s outlasted its grace period and the next session", path)
			}
		}
	})
}

func TestLimitHoldsAfterABuildThatExceedsIt(t *testing.T) {
	// On the fake clock, a slow disk cannot use up the time that Briefly gives the eviction.
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		f.limit(2500)
		var puts []message
		for i := range 10 {
			puts = append(puts, put(fmt.Sprint(i), noise(1000+i)))
		}
		responses, err := f.try(puts...)
		check.OK(t, err)
		if stats := f.stats(); stats.Bytes > 2500 || stats.Objects != 2 {
			t.Errorf("%+v", stats)
		}
		for i, res := range responses {
			wantContent(t, res.DiskPath, puts[i].Body)
		}
	})
}

func TestDamagedOutputMissesThenHeals(t *testing.T) {
	f, body := newFixture(t), noise(5000)
	path := f.ask(put("a", body)).DiskPath
	check.OK(t, os.Chmod(path, 0o666))
	check.OK(t, os.WriteFile(path, make([]byte, len(body)), 0))
	check.OK(t, os.Chtimes(path, time.Time{}, time.Now().Add(time.Second))) // file times are coarse
	if res := f.ask(get("a")); !res.Miss {
		t.Errorf("a hit on damaged bytes: %+v", res)
	}
	wantContent(t, f.ask(put("a", body)).DiskPath, body)
	wantContent(t, f.ask(get("a")).DiskPath, body)
	f.wantWarnings(1)
}

func TestPutSucceedsWhenNothingCanBeKept(t *testing.T) {
	f, body := newFixture(t), noise(10)
	foreign := put("a", body)
	foreign.Request.OutputID = noise(32)
	wantContent(t, f.ask(foreign).DiskPath, body)
	if res := f.ask(get("a")); !res.Miss {
		t.Errorf("answered with another output ID than was put: %+v", res)
	}
	f.wantWarnings(1)

	check.OK(t, f.withCache(func(c *derived.Cache) error { f.Cache = c; return nil }))
	var out bytes.Buffer
	check.Must(Serve(t.Context(), bytes.NewReader(encode(get("b"), put("b", body))), &out, f.Options))
	var greeting, miss, stored response
	in := json.NewDecoder(&out)
	check.OK(t, errors.Join(in.Decode(&greeting), in.Decode(&miss), in.Decode(&stored)))
	if !miss.Miss {
		t.Errorf("a closed cache answered %+v", miss)
	}
	wantContent(t, stored.DiskPath, body)
	f.wantWarnings(3)
}

func TestCutBodyKeepsNothing(t *testing.T) {
	f, input := newFixture(t), encode(put("a", noise(100_000)))
	if err := f.session(bytes.NewReader(input[:len(input)/2]), io.Discard); !errors.Is(err, errProtocol) {
		t.Errorf("got %v", err)
	}
	if !f.ask(get("a")).Miss {
		t.Error("half a body was kept")
	}
	f.wantNoTemp()
}

func TestAFailedFileOperationCostsOneRequest(t *testing.T) {
	t.Run("kept", func(t *testing.T) { failEveryOperation(t, 1<<30) })
	t.Run("too large", func(t *testing.T) { failEveryOperation(t, 2000) })
}

func failEveryOperation(t *testing.T, limit int64) {
	t.Parallel()
	f, old := newFixture(t), noise(1000)
	f.limit(limit)
	f.ask(put("old", old))
	for n := 1; ; n++ {
		action, fresh := fmt.Sprint(n), noise(draftMemory+bodyChunk+n)
		fsys := faultfs.New(f.Dir)
		f.fs = fsys
		reached := fsys.FailNth(n)
		responses, err := f.try(put(action, fresh), get("old"))
		if err != nil {
			t.Fatalf("call %d ended the session: %v", n, err)
		}
		for i, body := range [][]byte{fresh, old} {
			if res := responses[i]; res.Err == "" && !res.Miss || !reached() {
				wantContent(t, res.DiskPath, body)
			}
		}
		if open := fsys.OpenFiles(); open > 0 {
			t.Fatalf("call %d: %d files left open", n, open)
		}
		f.fs = vfs.OS
		if res := f.ask(get(action)); !res.Miss {
			wantContent(t, res.DiskPath, fresh)
		}
		if !reached() {
			return
		}
	}
}

func TestFullDiskFailsOnlyThePut(t *testing.T) {
	f := newFixture(t)
	f.ask(put("old", noise(10)))
	fsys := faultfs.New(f.Dir)
	fsys.SetHook(func(op faultfs.Op, _ string) error { // on every disk
		if op == faultfs.Write {
			return faultfs.ErrFull
		}
		return nil
	})
	f.fs = fsys
	responses, err := f.try(put("a", noise(200_000)), put("b", noise(200_000)), get("old"))
	check.OK(t, err)
	for _, res := range responses[:2] {
		if !strings.Contains(res.Err, faultfs.ErrFull.Error()) || res.DiskPath != "" {
			t.Errorf("put: %+v", res)
		}
	}
	wantContent(t, responses[2].DiskPath, noise(10))
	f.wantWarnings(1)
	f.wantNoTemp()
}

func TestPutsGoElsewhereWhenTheFolderCannotBeWritten(t *testing.T) {
	for _, full := range []int64{0, draftMemory + 10} { // at once, and half-way through the body
		for _, goCache := range []string{t.TempDir(), ""} {
			f, body := newFixture(t), noise(3*draftMemory)
			f.GoCache = goCache
			f.limit(1) // so that the spool has to keep it
			fsys := faultfs.New(f.Dir)
			var written atomic.Int64
			fsys.SetHook(func(op faultfs.Op, path string) error {
				if op == faultfs.Write && strings.HasPrefix(path, f.Dir) && written.Add(draftMemory) > full {
					return faultfs.ErrFull
				}
				return nil
			})
			f.fs = fsys
			path := f.ask(put("a", body)).DiskPath
			wantContent(t, path, body)
			check.Equal(t, "kept in the next place", strings.HasPrefix(path, filepath.Join(cmp.Or(goCache, os.TempDir()), "larder-spool")), true)
			f.wantNoTemp()
		}
	}
}

func TestHitsWriteNoSpool(t *testing.T) {
	f := newFixture(t)
	f.ask(put("a", noise(10)))
	wantContent(t, f.ask(get("a")).DiskPath, noise(10))
	check.Equal(t, "a spool exists", exists(generationsDir(f.Dir)), false)
}

func TestAStoppedSweepHoldsUpNoPut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		g := mustJoin(t, f.Dir, f.Grace)
		check.OK(t, g.lock.Unlock())
		check.OK(t, g.lock.Lock(vfs.Exclusive))
		body := noise(2 * draftMemory)
		wantContent(t, f.ask(put("a", body)).DiskPath, body)
		check.OK(t, g.leave())
	})
}

// golangci-lint 1.62 to 1.64 speaks the protocol of Go 1.23.
func TestObjectIDStandsForOutputID(t *testing.T) {
	f, body := newFixture(t), []byte("findings")
	old := bytes.Replace(encode(put("a", body)), []byte(`"OutputID"`), []byte(`"ObjectID"`), 1)
	check.OK(t, f.session(bytes.NewReader(old), io.Discard))
	res := f.ask(get("a"))
	check.Equal(t, "output ID", res.OutputID, id(body))
	wantContent(t, res.DiskPath, body)
	f.wantWarnings(0)
}

func TestSessionsShareATinyCache(t *testing.T) {
	f := newFixture(t)
	f.Grace = 0 // each session sweeps whatever it may
	f.limit(3000)
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			requests, send := io.Pipe()
			receive, answers := io.Pipe()
			wg.Go(func() { _ = answers.CloseWithError(f.session(requests, answers)) })
			defer func() { _ = send.Close() }()
			in := json.NewDecoder(receive)
			ask := func(m ...message) (res response) {
				if len(m) > 0 {
					_, _ = send.Write(encode(m...)) // a failure shows in the response
				}
				if err := in.Decode(&res); err != nil || res.Err != "" {
					t.Errorf("%+v, %v", res, err)
				}
				return res
			}
			ask()
			paths := map[string][]byte{}
			for i := range 40 {
				action, body := fmt.Sprint(i%10), noise(1000+i%10)
				res := ask(get(action))
				if res.Miss {
					res = ask(put(action, body))
				}
				paths[res.DiskPath] = body
			}
			for path, want := range paths {
				if got, err := os.ReadFile(path); !bytes.Equal(got, want) {
					t.Errorf("%s: wrong content, %v", path, err)
				}
			}
		})
	}
	wg.Wait()
	f.wantWarnings(0)
}

// A rendezvous is an empty remote whose gets return only in pairs.
type rendezvous struct {
	derived.Remote
	meet chan struct{}
}

func (r rendezvous) Get(ctx context.Context, _ string) (io.ReadCloser, error) {
	select {
	case r.meet <- struct{}{}:
	case <-r.meet:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	return nil, fs.ErrNotExist
}

func TestSlowGetsOverlap(t *testing.T) {
	f := newFixture(t)
	f.remote, f.SlowGets = rendezvous{meet: make(chan struct{})}, true
	responses, err := f.try(get("a"), get("b"))
	check.OK(t, err)
	check.Equal(t, "responses", responses, []response{{ID: 1, Miss: true}, {ID: 2, Miss: true}})
	f.wantWarnings(0) // one after the other, they would time out
}

func TestPathsBeginWithGoCache(t *testing.T) {
	f, body := newFixture(t), noise(10)
	link := filepath.Join(t.TempDir(), "link")
	if err := os.Symlink(t.TempDir(), link); err != nil || runtime.GOOS == "windows" {
		t.Skip("the go command never moves a file on Windows, and otherwise there are symbolic links")
	}
	for goCache, want := range map[string]bool{
		t.TempDir(): true, t.TempDir() + "/": true, t.TempDir() + "/.": true, link: true, f.Dir: true,
		"off": false, filepath.Join(t.TempDir(), "missing"): false,
	} {
		f.GoCache = goCache
		for _, m := range []message{put("a", body), get("a")} {
			path := f.ask(m).DiskPath
			wantContent(t, path, body)
			wantContent(t, filepath.Clean(path), body)
			if strings.HasPrefix(path, goCache) != want {
				t.Errorf("GOCACHE=%s: got %s", goCache, path)
			}
		}
	}

	// An output that the cache does not take is shared between builds too.
	f.GoCache = link
	f.limit(1)
	if path := f.ask(put("b", noise(11))).DiskPath; !strings.HasPrefix(path, link) {
		t.Errorf("GOCACHE=%s: got %s from the spool", link, path)
	}
}
