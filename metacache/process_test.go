package metacache

import (
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func TestMain(m *testing.M) {
	proctest.Main(m, map[string]proctest.Role{"hold": hold, "churn": churn, "crowd": crowd})
}

func waitForParent() { _, _ = io.Copy(io.Discard, os.Stdin) }

// hold keeps the token args[1] open.
func hold(args []string) error {
	c := New[int, string]("test", Fixed(args[1]), Options{Dir: args[0], MaxAge: 1000 * day})
	c.Get(1)
	fmt.Println("open")
	waitForParent()
	return c.Err()
}

const churnKeys = 150

// churnStep returns the n-th write of a writer that has keys of its own. An
// empty value is a deletion.
func churnStep(writer, n int) (key int, value string) {
	rng := rand.New(rand.NewPCG(uint64(writer), uint64(n)))
	key = writer*churnKeys + rng.IntN(churnKeys)
	if rng.IntN(4) > 0 {
		value = strconv.Itoa(n) + strings.Repeat(".", rng.IntN(2000))
	}
	return key, value
}

// churn does a writer's steps from a given one on, and prints each when it has
// returned. It ends in the given way just before so many calls of the file
// system, most of which belong to compactions, or else goes on until it is killed.
func churn(args []string) error {
	var writer, n, calls int
	var end string
	if _, err := fmt.Sscan(args[1], &writer, &n, &end, &calls); err != nil {
		return err
	}
	c, fsys := New[int, string]("test", v1, Options{Dir: args[0]}), faultfs.New(os.DevNull)
	if end != "kill" {
		c.fs = fsys
	}
	fsys.SetHook(func(op faultfs.Op, _ string) error {
		if op != faultfs.Stat && fsys.Calls() >= calls {
			if end == "exit" {
				os.Exit(3)
			}
			go panic("the end") // elsewhere, so that no deferred call tidies up
			select {}
		}
		return nil
	})
	for ; c.Err() == nil; n++ {
		if key, value := churnStep(writer, n); value == "" {
			c.Delete(key)
		} else {
			c.Set(key, value)
		}
		fmt.Println(n)
		if n%97 == 0 {
			_ = c.Flush() // Err has it
		}
	}
	return c.Err()
}

// A churner follows one writer through its deaths.
type churner struct {
	writer, next int
	model        map[int]string
}

func (w *churner) args(dir, end string, calls int) []string {
	return []string{dir, fmt.Sprint(w.writer, " ", w.next, " ", end, " ", calls)}
}

// verify checks that the cache has all of so many more steps, and perhaps the
// one that was under way.
func (w *churner) verify(t *testing.T, dir string, steps int) {
	t.Helper()
	c := textCache(t, dir)
	got := maps.Collect(c.All())
	maps.DeleteFunc(got, func(key int, _ string) bool { return key/churnKeys != w.writer })
	c.wantWarnings()
	check.OK(t, c.Close())
	for done := 0; done <= steps+1; done++ {
		if done >= steps && maps.Equal(got, w.model) {
			return
		}
		key, value := churnStep(w.writer, w.next)
		w.model[key] = value
		if value == "" {
			delete(w.model, key)
		}
		w.next++
	}
	t.Fatalf("writer %d: the cache is not as it was after step %d", w.writer, w.next-3)
}

func TestKilledWritersLoseNoReturnedWrite(t *testing.T) {
	t.Parallel()
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(3, 4))
	writers := []*churner{{0, 0, map[int]string{}}, {1, 0, map[int]string{}}, {2, 0, map[int]string{}}}
	for range rounds(12) {
		var children []*proctest.Child
		for _, w := range writers {
			children = append(children, proctest.Start(t, "churn", w.args(dir, "kill", 0)...))
		}
		steps := make([]int, len(writers))
		for i, child := range children {
			for range rng.IntN(200) {
				child.Line()
				steps[i]++
			}
			steps[i] += len(child.Kill())
		}
		for i, w := range writers {
			w.verify(t, dir, steps[i])
		}
	}
	check.OK(t, textCache(t, dir).Flush())
	if files := readTree(t, dir); len(files) > 6 {
		t.Errorf("the killed have left %d files behind", len(files))
	}
}

func TestExitAndPanicLoseNoReturnedWrite(t *testing.T) {
	t.Parallel()
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(5, 6))
	w := &churner{model: map[int]string{}}
	for round := range rounds(50) {
		end, status := "exit", 3
		if round%2 == 0 {
			end, status = "panic", 2
		}
		cmd := proctest.Command(t, "churn", w.args(dir, end, 1+rng.IntN(500*round/rounds(50)+1))...)
		out, err := cmd.Output()
		if cmd.ProcessState.ExitCode() != status {
			t.Fatalf("round %d: %v", round, err)
		}
		w.verify(t, dir, strings.Count(string(out), "\n"))
	}
}

const crowdEach = 25

func crowdValue(key int) string { return strconv.Itoa(key) + strings.Repeat(".", 1200) }

// crowd waits for the start, and then writes the keys of member args[1].
func crowd(args []string) error {
	member, err := strconv.Atoi(args[1])
	if err != nil {
		return err
	}
	fmt.Println("ready")
	waitForParent()
	c := New[int, string]("test", v1, Options{Dir: args[0]})
	for key := member * crowdEach; key < (member+1)*crowdEach; key++ {
		c.Set(key, crowdValue(key))
	}
	if member%8 == 0 {
		return c.Flush()
	}
	return c.Err()
}

func TestManyProcessesCreateOneCache(t *testing.T) {
	t.Parallel()
	const members = 32
	dir, want := t.TempDir(), map[int]string{}
	var children []*proctest.Child
	for member := range members {
		children = append(children, proctest.Start(t, "crowd", dir, strconv.Itoa(member)))
	}
	for _, child := range children {
		child.Line()
	}
	for _, child := range children {
		check.OK(t, child.Stdin.Close())
	}
	for _, child := range children {
		child.Wait()
	}
	for key := range members * crowdEach {
		want[key] = crowdValue(key)
	}
	c := textCache(t, dir)
	c.wantAll(want)
	c.wantWarnings()
}

func TestLaterWriteWinsWhoeverCompacts(t *testing.T) {
	dir := t.TempDir()
	earlier, later := textCache(t, dir), textCache(t, dir)
	earlier.Set(1, "earlier")
	earlier.Set(2, "earlier")
	later.Set(1, "later")
	later.Delete(2)
	check.OK(t, later.Flush())
	check.OK(t, earlier.Flush())
	textCache(t, dir).wantAll(map[int]string{1: "later"})
}

// A write that changes nothing is skipped, but only on a view that is up to date.
func TestRepeatedWriteBeatsOneInBetween(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // with the clock stopped, no write has another reason to catch up
		dir := t.TempDir()
		c, other := textCache(t, dir), textCache(t, dir)
		c.Set(1, "mine")
		other.Set(1, "other")
		if old, _ := c.Set(1, "mine"); old != "other" {
			t.Errorf("Set replaced %q", old)
		}
		other.Set(2, "other")
		c.Delete(2)
		other.Set(3, "other")
		if old, _ := c.Set(3, "mine"); old != "other" {
			t.Errorf("Set replaced %q", old)
		}
		textCache(t, dir).wantAll(map[int]string{1: "mine", 3: "mine"})
	})
}

func TestBriefProcessesLeaveTheBulkAlone(t *testing.T) {
	t.Parallel()
	dir, value := t.TempDir(), strings.Repeat("v", 100)
	first := textCache(t, dir)
	for key := range rounds(10_000) {
		first.Set(key, value)
	}
	check.OK(t, first.Flush())
	before, err := os.Stat(tokenFile(dir, v1))
	check.OK(t, err)
	for process := range rounds(300) {
		c := textCache(t, dir)
		for i := range 10 {
			c.Set(-10*process-i, value)
		}
		check.OK(t, c.Close())
	}
	after, err := os.Stat(tokenFile(dir, v1))
	check.OK(t, err)
	if files := len(readTree(t, dir)); !os.SameFile(before, after) || files > 10 {
		t.Errorf("%d files; the token's file is the same: %v", files, os.SameFile(before, after))
	}
}
