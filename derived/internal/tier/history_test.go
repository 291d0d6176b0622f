package tier

import (
	"bytes"
	"context"
	"io"
	"io/fs"
	"log/slog"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/check"
)

const trip = 50 * time.Millisecond

// A memory is a remote that takes a trip for each call.
type memory struct{ streams sync.Map }

func (m *memory) Get(_ context.Context, key string) (io.ReadCloser, error) {
	time.Sleep(trip)
	if b, ok := m.streams.Load(key); ok {
		return io.NopCloser(bytes.NewReader(b.([]byte))), nil
	}
	return nil, fs.ErrNotExist
}

func (m *memory) Has(ctx context.Context, key string) (bool, error) {
	_, err := m.Get(ctx, key)
	return err == nil, nil
}

func (m *memory) Put(_ context.Context, key string, body *io.SectionReader) error {
	time.Sleep(trip)
	b, err := io.ReadAll(body)
	m.streams.Store(key, b)
	return err
}

func (m *memory) session(t *testing.T, use func(*Tier)) {
	tier := New(Options{Remote: m, Dir: t.TempDir(), Logger: slog.New(slog.DiscardHandler)})
	use(tier)
	tier.Close(t.Context())
}

type attrs = map[string]string

func uploadVariant(tier *Tier, a attrs) {
	obj := describe("app", nil)
	time.Sleep(time.Millisecond)
	obj.Attrs, obj.Saved, obj.ModTime = a, time.Now(), time.Now()
	tier.Upload(obj, new(source).open)
}

func TestLatestGivesTheNewestMatchFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m memory
		upload := func(a attrs) { m.session(t, func(tier *Tier) { uploadVariant(tier, a) }) }
		expect := func(query attrs, want ...attrs) {
			t.Helper()
			m.session(t, func(tier *Tier) { check.Equal(t, "candidates", tier.Latest(t.Context(), "app", query), want) })
		}
		linux, one, two, other := attrs{"os": "linux"}, attrs{"os": "linux", "rev": "1"}, attrs{"os": "linux", "rev": "2"}, attrs{"os": "plan9"}
		expect(linux, linux) // as the first release would have left it
		upload(nil)
		upload(one)
		upload(two)
		upload(other)
		expect(linux, two, one, linux)
		expect(nil, other, two, one, nil)
		upload(one)
		upload(nil)
		expect(nil, nil, one, other, two)
		m.streams.Store(historyKey("app"), []byte("damaged"))
		expect(linux, linux)
		upload(two)
		expect(linux, two, linux)
	})
}

func TestHistoryKeepsWhatManyWriteAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m memory
		var writers sync.WaitGroup
		const machines, each = 4, 30
		start := time.Now()
		for machine := range machines {
			writers.Go(func() {
				m.session(t, func(tier *Tier) {
					for i := range each {
						uploadVariant(tier, attrs{"machine": strconv.Itoa(machine), "i": strconv.Itoa(i)})
					}
				})
			})
		}
		writers.Wait()
		if trips := time.Since(start) / trip; trips > 2*each {
			t.Errorf("%d round trips: the writes were not batched", trips)
		}
		b, _ := m.streams.Load(historyKey("app"))
		h := check.Must(decodeHistory(check.Must(unseal(new(zstdpool.Pool), historyMagic, b.([]byte)))))
		check.Equal(t, "variants", len(h.variants), machines*each)
	})
}

func TestATreesTimesTravelBesideItsRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m memory
		for i, times := range [][]byte{[]byte("times"), nil} {
			obj := describe("tree", nil)
			obj.Mode, obj.Times, obj.ModTime = fs.ModeDir, times, time.Unix(int64(i), 0)
			m.session(t, func(tier *Tier) { tier.Upload(obj, new(source).open) })
			m.session(t, func(tier *Tier) {
				found, err := tier.Fetch(t.Context(), "tree", nil, Newest, func(got Object, _ *Content) error {
					check.Equal(t, "times", got.Times, times)
					return nil
				})
				check.OK(t, err)
				check.Equal(t, "found", found, true)
			})
		}
	})
}
