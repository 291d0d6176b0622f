package lrudisk_test

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/lrudisk"
)

const killKeys = 4

func versioned(key string, version int) []string {
	tag := fmt.Sprintf("%s %d;", key, version)
	return []string{tag, strings.Repeat(tag, 1+version%3*400+version%7/6*5000)}
}

func childOptions(packed string) lrudisk.Options {
	opts := pairs()
	opts.Pack = packed == "true"
	return opts
}

// writeUntilKilled commits versions from args[1] on, each key on a goroutine of
// its own, and prints each commit that has returned.
func writeUntilKilled(args []string) error {
	c, err := lrudisk.Open(args[0], childOptions(args[2]))
	if err != nil {
		return err
	}
	first, err := strconv.Atoi(args[1])
	if err != nil {
		return err
	}
	failed := make(chan error)
	loop := func(step func(n int) error) {
		for n := first; ; n++ {
			if err := step(n); err != nil {
				failed <- err
			}
		}
	}
	for k := range killKeys {
		key := fmt.Sprint("k", k)
		go loop(func(n int) error {
			if err := c.Set(key, toBytes(versioned(key, n))...); err != nil {
				return err
			}
			fmt.Println(key, n)
			return errOf(fetch(c, key))
		})
	}
	go loop(func(int) error { return errors.Join(c.ForceRebuild(), c.ForceCompaction()) })
	return <-failed
}

func TestKillAtRandomMoments(t *testing.T) {
	t.Parallel()
	bothModes(t, func(t *testing.T) {
		t.Parallel()
		dir, rng := t.TempDir(), rand.New(rand.NewPCG(*crashSeed, 2))
		var survivors map[string][]string
		for round := range effort(40) {
			first := round * 1_000_000
			child := proctest.Start(t, "writer", dir, strconv.Itoa(first), fmt.Sprint(isPacked(t)))
			var lines []string
			for range 1 + rng.IntN(30) {
				lines = append(lines, child.Line())
			}
			for start, delay := time.Now(), time.Duration(rng.IntN(300))*time.Microsecond; time.Since(start) < delay; {
				continue // or each kill would come just after a commit
			}
			allowed := outcomes{}
			for k := range killKeys {
				key := fmt.Sprint("k", k)
				allowed[key] = [][]string{survivors[key], versioned(key, first)}
			}
			for _, line := range append(lines, child.Kill()...) {
				key, version, _ := strings.Cut(line, " ")
				n := check.Must(strconv.Atoi(version))
				allowed[key] = [][]string{versioned(key, n), versioned(key, n+1)}
			}
			r := openRig(t, dir, pairs())
			survivors = r.contents()
			allowed.check(t, fmt.Sprint("round ", round), survivors)
			check.Equal(t, "entries dropped", r.Stats().Dropped, 0)
			check.OK(t, r.Close())
		}
	})
}

func holdOpen(args []string) error {
	c, err := lrudisk.Open(args[0], childOptions(args[1]))
	if err != nil {
		return err
	}
	if err := c.Set("k", []byte("theirs"), nil); err != nil {
		return err
	}
	fmt.Println("open")
	if _, err := io.ReadAll(os.Stdin); err != nil {
		return err
	}
	return c.Close()
}

func TestLockEndsWithItsProcess(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		dir := t.TempDir()
		child := proctest.Start(t, "holder", dir, fmt.Sprint(isPacked(t)))
		child.Line()
		check.Is(t, errOf(lrudisk.Open(dir, pairs())), lrudisk.ErrLocked)
		child.Kill()
		openRig(t, dir, pairs()).want("k", "theirs", "")
	})
}

func TestDeletedDirectoryTakenByAnotherProcess(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		needsDeletableDirectory(t)
		r := newRig(t, pairs())
		r.put("k", "ours 1", "")
		r.put("other", "A", "B")
		e := r.begin("other", "C", "D")
		r.delete(".")
		child := proctest.Start(t, "holder", r.path, fmt.Sprint(isPacked(t)))
		child.Line()

		if isPacked(t) {
			r.want("k", "ours 1", "") // from the mapping
		} else {
			check.Is(t, errOf(fetch(r.Cache, "k")), lrudisk.ErrCorrupt)
		}
		check.Is(t, e.Commit(), lrudisk.ErrLocked)
		check.Is(t, r.Set("k", nil, nil), lrudisk.ErrLocked)
		check.Is(t, r.Flush(), lrudisk.ErrLocked)
		check.OK(t, r.RemoveAll())
		check.OK(t, r.Close())
		child.Wait()
		check.Equal(t, "contents", r.reopen().contents(), map[string][]string{"k": {"theirs", ""}})
	})
}
