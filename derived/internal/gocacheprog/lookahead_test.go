package gocacheprog

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
)

func TestLookaheadHidesThePartnersRoundTrip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const trip = 20 * time.Millisecond
		var fetches, version atomic.Int64
		local, absent := []byte("local"), []byte("absent")
		l := newLookahead(func(_ context.Context, req request, _ bool) response {
			res := response{ID: req.ID, OutputID: req.ActionID, Size: version.Load(), Miss: slices.Equal(req.ActionID, absent)}
			fetches.Add(1)
			if !slices.Equal(req.ActionID, local) {
				time.Sleep(trip)
			}
			return res
		}, func() {})
		step := func(what string, wantTime time.Duration, wantFetches int64, actions ...[]byte) {
			t.Helper()
			start := time.Now()
			for i, action := range actions {
				var res response
				check.OK(t, l.answer(t.Context(), request{ID: int64(i + 1), ActionID: action}, func(r response) error { res = r; return nil }))
				if res.ID != int64(i+1) || !slices.Equal(res.OutputID, action) || res.Size != version.Load() {
					t.Errorf("%s: get %d answered with %+v", what, i, res)
				}
			}
			elapsed := time.Since(start)
			l.wait()
			if n := fetches.Swap(0); elapsed != wantTime || n != wantFetches {
				t.Errorf("%s: %d fetches in %v, want %d in %v", what, n, elapsed, wantFetches, wantTime)
			}
		}
		a, b, c, d := []byte("a"), []byte("b"), []byte("c"), []byte("d")
		step("no pair yet", 2*trip, 2, []byte("index 1"), []byte("index 2"))
		step("the first pair", 2*trip, 2, a, partnerOf(a))
		step("the next pair", trip+guessDelay, 2, b, partnerOf(b))
		step("a local hit", 0, 1, local)

		step("a guess", trip, 2, c)
		version.Add(1)
		l.forget(partnerOf(c))
		step("after a put", trip, 2, partnerOf(c))

		step("a miss", trip, 2, absent)
		step("after a miss", trip, 1, d)
	})
}
