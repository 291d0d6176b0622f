package tier

import (
	"bytes"
	"context"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/larder/larder/internal/race"
)

// A gate is an empty remote whose Puts wait until it is opened.
type gate struct {
	open chan struct{}
	puts atomic.Int64
}

func (g *gate) Get(context.Context, string) (io.ReadCloser, error) { return nil, fs.ErrNotExist }
func (g *gate) Has(context.Context, string) (bool, error)          { return false, nil }

func (g *gate) Put(context.Context, string, *io.SectionReader) error {
	g.puts.Add(1)
	<-g.open
	return nil
}

func newGated(t *testing.T) (*Tier, *gate) {
	g := &gate{open: make(chan struct{})}
	return New(Options{Remote: g, Dir: t.TempDir(), Logger: slog.New(slog.DiscardHandler)}), g
}

// A source counts how many readers of its content are open.
type source struct {
	content []byte
	opened  atomic.Int64
}

func (s *source) open() (File, error) {
	s.opened.Add(1)
	return struct {
		io.ReaderAt
		io.Closer
	}{bytes.NewReader(s.content), s}, nil
}

func (s *source) Close() error {
	s.opened.Add(-1)
	return nil
}

func TestUploadsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tier, g := newGated(t)
		var s source
		const n = 3 * maxOpened
		for i := range n {
			tier.Upload(describe(strconv.Itoa(i), nil), s.open)
		}
		synctest.Wait()
		if puts, opened := g.puts.Load(), s.opened.Load(); puts != maxUploads || opened != maxOpened {
			t.Errorf("%d puts and %d open readers at once, want %d and %d", puts, opened, maxUploads, maxOpened)
		}
		close(g.open)
		tier.Close(t.Context())
		tier.Upload(describe("late", nil), s.open)
		if got := tier.Stats(); got != (Stats{Uploads: n, Skipped: 1}) || s.opened.Load() != 0 {
			t.Errorf("after Close: %+v, %d open readers", got, s.opened.Load())
		}
	})
}

func TestFullQueueDropsUploads(t *testing.T) {
	if race.Enabled {
		t.Skip("copies and hashes the whole backlog; TestUploadsAreBounded has the same goroutines")
	}
	synctest.Test(t, func(t *testing.T) {
		tier, g := newGated(t)
		var s source
		const fit = 32
		long := strings.Repeat("n", maxBacklog/fit-jobOverhead-2)
		for i := range fit + 3 {
			tier.Upload(describe(long+strconv.Itoa(i), nil), s.open)
		}
		close(g.open)
		tier.Close(t.Context())
		if got := tier.Stats(); got != (Stats{Uploads: fit, Errors: 3}) || s.opened.Load() != 0 {
			t.Errorf("%+v, %d open readers", got, s.opened.Load())
		}
	})
}

func TestLocalTroubleIsNeitherSentNorBlamedOnTheRemote(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tier, g := newGated(t)
		close(g.open)
		tier.Upload(describe("evicted", nil), func() (File, error) { return nil, fs.ErrNotExist })
		for i := range 2 * maxFailures {
			good := make([]byte, 1+i%2*maxInMemory)
			damaged := source{content: append([]byte{1}, good[1:]...)}
			tier.Upload(describe(strconv.Itoa(i), good), damaged.open)
			synctest.Wait()
		}
		tier.Upload(describe("sound", nil), new(source).open)
		tier.Close(t.Context())
		if got := tier.Stats(); got != (Stats{Uploads: 1, Errors: 2 * maxFailures, Skipped: 1}) || g.puts.Load() != 1 {
			t.Errorf("%+v, %d puts", got, g.puts.Load())
		}
		if left, err := os.ReadDir(tier.health.state.dir); err != nil || len(left) > 0 {
			t.Errorf("left behind %v, %v", left, err)
		}
	})
}
