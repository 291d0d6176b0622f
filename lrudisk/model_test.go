package lrudisk_test

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/lrudisk"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/journal"
)

// A model is an LRU cache too simple to be wrong.
type model struct {
	order  []string
	values map[string][]string
}

func (m *model) remove(key string) {
	m.order = slices.DeleteFunc(m.order, func(k string) bool { return k == key })
	delete(m.values, key)
}

func (m *model) use(key string, values []string) {
	m.remove(key)
	if values != nil {
		m.order, m.values[key] = append(m.order, key), values
	}
}

func (m *model) size() (n int64) {
	for _, values := range m.values {
		n += int64(len(values[0]) + len(values[1]))
	}
	return n
}

func TestRandomOperationsMatchAModel(t *testing.T) {
	t.Parallel()
	bothModes(t, func(t *testing.T) {
		t.Parallel()
		rng := rand.New(rand.NewPCG(*crashSeed, 3))
		opts := limited(150)
		opts.MaxEntries = 9
		if isPacked(t) {
			opts.MaxBytes += 2*maxPacked + 20 // two large values, and a few small ones
		}
		r, m := newRig(t, opts), &model{values: make(map[string][]string)}
		for step := range effort(1500) {
			key := fmt.Sprint("k", rng.IntN(16))
			values := []string{strconv.Itoa(step), strings.Repeat("x", rng.IntN(30))}
			if isPacked(t) && rng.IntN(8) == 0 {
				values[rng.IntN(2)] = large(values[0])
			}
			old := m.values[key]
			switch op := rng.IntN(100); {
			case op < 30:
				r.put(key, values...)
				m.use(key, values)
			case op < 45 && old != nil:
				check.OK(t, r.begin(key, "-", values[1]).Commit())
				m.use(key, []string{old[0], values[1]})
			case op < 55:
				check.OK(t, r.begin(key, values...).Abort())
				m.use(key, old)
			case op < 65:
				check.OK(t, r.Remove(key))
				m.remove(key)
			case op < 67:
				check.OK(t, r.ForceRebuild())
			case op < 69:
				r = r.reopen()
			case op < 71:
				r = r.afterKill()
			case op < 75 && isPacked(t):
				check.OK(t, r.ForceCompaction())
			case old == nil:
				r.wantMiss(key)
			default:
				r.want(key, old...)
				m.use(key, old)
			}
			for m.size() > opts.MaxBytes || len(m.order) > opts.MaxEntries {
				m.remove(m.order[0])
			}
			r.wantKeys(m.order...)
		}
		check.Equal(t, "contents", r.contents(), m.values)
	})
}

func oneOf(err error, allowed ...error) bool {
	return err == nil || slices.ContainsFunc(allowed, func(want error) bool { return errors.Is(err, want) })
}

// churn makes random calls, and checks that each entry read is of one commit.
func churn(t *testing.T, c *lrudisk.Cache, seed uint64, steps int, allowed ...error) {
	rng := rand.New(rand.NewPCG(*crashSeed, seed))
	for range steps {
		key := fmt.Sprint("k", rng.IntN(8))
		tag := fmt.Sprint(key, " ", rng.IntN(1000))
		var err error
		switch op := rng.IntN(40); {
		case op < 10:
			err = c.Set(key, []byte(tag), []byte(tag))
		case op < 16:
			var e *lrudisk.Editor
			e, err = c.Edit(key)
			if err == nil {
				_ = fill(e, []string{tag, tag})
				if op < 14 { // Commit repeats the error
					err = e.Commit()
				}
				_ = e.Abort()
			}
		case op < 19:
			err = c.Remove(key)
		case op < 20:
			err = errors.Join(c.ForceRebuild(), c.ForceCompaction())
		case op < 21:
			c.SuspectOrphans()
			err = c.Flush()
		default:
			var values []string
			values, err = fetch(c, key)
			if err == nil && (values[0] != values[1] || !strings.HasPrefix(values[0], key)) {
				t.Errorf("%s is %q", key, values)
			}
		}
		if !oneOf(err, lrudisk.ErrNotFound, lrudisk.ErrBusy, lrudisk.ErrStale) && !oneOf(err, allowed...) {
			t.Error(err)
		}
	}
}

func TestConcurrentCallsLeaveWholeEntries(t *testing.T) {
	t.Parallel()
	bothModes(t, func(t *testing.T) {
		t.Parallel()
		r := newRig(t, limited(60))
		var wg sync.WaitGroup
		for seed := range uint64(6) {
			wg.Go(func() { churn(t, r.Cache, seed, 300) })
		}
		wg.Wait()
		check.OK(t, r.Flush())
		check.Equal(t, "entries dropped", r.Stats().Dropped, 0)
		next := r.afterKill()
		next.wantKeys(slices.Collect(r.Keys())...)
		check.Equal(t, "contents", next.contents(), r.contents())
	})
}

func TestCloseRacesWithEveryCall(t *testing.T) {
	t.Parallel()
	bothModes(t, func(t *testing.T) {
		t.Parallel()
		for round := range 12 {
			r := newRig(t, limited(60))
			var wg sync.WaitGroup
			for seed := range uint64(4) {
				wg.Go(func() {
					churn(t, r.Cache, seed+uint64(10*round), 5+round+10*int(seed), lrudisk.ErrClosed)
					if err := r.Close(); err != nil {
						t.Error(err)
					}
					r.fs.SetHook(func(op faultfs.Op, path string) error {
						if op != faultfs.Read && op != faultfs.Close {
							t.Errorf("%s %s after Close", op, path)
						}
						return nil
					})
				})
			}
			wg.Wait()
			check.Equal(t, "open files", r.fs.OpenFiles(), 0)
			next := r.reopen()
			next.contents()
			check.Equal(t, "entries dropped", next.Stats().Dropped, 0)
		}
	})
}

func TestDirectoryDeletedUnderLoad(t *testing.T) {
	t.Parallel()
	bothModes(t, func(t *testing.T) {
		t.Parallel()
		needsDeletableDirectory(t)
		r := newRig(t, limited(60))
		var wg sync.WaitGroup
		for seed := range uint64(3) {
			wg.Go(func() {
				for round := range uint64(10) {
					churn(t, r.Cache, 100*seed+round, 20, fs.ErrNotExist, lrudisk.ErrIncomplete, cachedir.ErrGone, journal.ErrNotOpen)
					_ = os.RemoveAll(r.path) // the others may be filling it
				}
			})
		}
		wg.Wait()
		r.put("last", "A", "B")
		check.Equal(t, "last entry", r.reopen().contents()["last"], []string{"A", "B"})
	})
}

func TestConcurrentSetsOfAKeyAllSucceed(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		var wg sync.WaitGroup
		for range 4 {
			wg.Go(func() {
				for range 30 {
					if err := errors.Join(r.Set("k", nil, nil), r.Remove("k")); err != nil {
						t.Error(err)
					}
				}
			})
		}
		wg.Wait()
		check.Equal(t, "commits", r.Stats().Commits, 120)
	})
}

func TestSnapshotEditLosesNoUpdate(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, lrudisk.Options{MaxBytes: 100})
		r.put("n", "0")
		increment := func() error {
			s := check.Must(r.Get("n"))
			n := check.Must(strconv.Atoi(string(check.Must(s.Bytes(0)))))
			_ = s.Close()
			e, err := s.Edit()
			if err != nil {
				return err
			}
			return errors.Join(e.Set(0, []byte(strconv.Itoa(n+1))), e.Commit())
		}
		var wg sync.WaitGroup
		for range 3 {
			wg.Go(func() {
				for done := 0; done < 25; {
					if err := increment(); err == nil {
						done++
					} else if !oneOf(err, lrudisk.ErrStale, lrudisk.ErrBusy) {
						t.Error(err)
						return
					}
				}
			})
		}
		wg.Wait()
		r.want("n", "75")
	})
}
