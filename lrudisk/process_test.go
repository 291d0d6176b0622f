package lrudisk

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/larder/larder/internal/proctest"
)

const killKeys = 4

func versioned(key string, version int) []string {
	tag := fmt.Sprintf("%s %d;", key, version)
	return []string{tag, strings.Repeat(tag, 1+version%3*400)}
}

// writeUntilKilled commits versions from args[1] on, each key on a goroutine of
// its own, and prints each commit that has returned.
func writeUntilKilled(args []string) error {
	c, err := Open(args[0], pairs())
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
	go loop(func(int) error { return forceRebuild(c) })
	return <-failed
}

func TestKillAtRandomMoments(t *testing.T) {
	t.Parallel()
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(*crashSeed, 2))
	var survivors map[string][]string
	for round := range effort(40) {
		first := round * 1_000_000
		child := proctest.Start(t, "writer", dir, strconv.Itoa(first))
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
			n := must(strconv.Atoi(version))
			allowed[key] = [][]string{versioned(key, n), versioned(key, n+1)}
		}
		r := openRig(t, dir, pairs())
		survivors = r.contents()
		allowed.check(t, fmt.Sprint("round ", round), survivors)
		equal(t, "entries dropped", r.Stats().Dropped, 0)
		ok(t, r.Close())
	}
}

func holdOpen(args []string) error {
	c, err := Open(args[0], pairs())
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
	dir := t.TempDir()
	child := proctest.Start(t, "holder", dir)
	child.Line()
	wantErr(t, errOf(Open(dir, pairs())), ErrLocked)
	child.Kill()
	openRig(t, dir, pairs()).want("k", "theirs", "")
}

func TestDeletedDirectoryTakenByAnotherProcess(t *testing.T) {
	needsDeletableDirectory(t)
	r := newRig(t, pairs())
	r.put("k", "ours 1", "")
	r.put("other", "A", "B")
	e := r.begin("other", "C", "D")
	r.delete(".")
	child := proctest.Start(t, "holder", r.path)
	child.Line()

	wantErr(t, errOf(fetch(r.Cache, "k")), ErrCorrupt)
	wantErr(t, e.Commit(), ErrLocked)
	wantErr(t, r.Set("k", nil, nil), ErrLocked)
	wantErr(t, r.Flush(), ErrLocked)
	ok(t, r.RemoveAll())
	ok(t, r.Close())
	child.Wait()
	equal(t, "contents", r.reopen().contents(), map[string][]string{"k": {"theirs", ""}})
}
