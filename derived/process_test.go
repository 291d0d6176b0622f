package derived

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
)

// systemRoles are added by the tests that only some systems have.
var systemRoles = map[string]proctest.Role{}

func TestMain(m *testing.M) {
	if err := flag.Set("rapid.checks", strconv.Itoa(effort(100, 12))); err != nil { // the command line overrides it
		panic(err)
	}
	roles := map[string]proctest.Role{}
	for name, role := range map[string]func(*Cache, []string) error{"build": buildRole, "hold": holdRole, "churn": churnRole} {
		roles[name] = func(args []string) error {
			c, err := Open(args[0], Options{})
			if err != nil {
				return err
			}
			return role(c, args[1:]) // and no Close
		}
	}
	maps.Copy(roles, systemRoles)
	proctest.Main(m, roles)
}

func awaitParent() { _, _ = bufio.NewReader(os.Stdin).ReadString('\n') }

// buildRole prints the content of "a". If the build falls to it, it says so and waits for a line.
func buildRole(c *Cache, args []string) error {
	data, err := drain(c.GetOrBuild(background, "a", SaveOptions{}, func(ctx context.Context, path string) error {
		err := writing(args[0])(ctx, path)
		fmt.Println("building")
		awaitParent()
		return err
	}))
	fmt.Println(data)
	return err
}

func TestSixteenProcessesBuildOnce(t *testing.T) {
	for _, killed := range []bool{false, true} {
		t.Run(fmt.Sprint("killed=", killed), func(t *testing.T) {
			c := newCache(t, Limits{})
			first := proctest.Start(t, "build", c.dir, "first")
			check.Equal(t, "first line", first.Line(), "building")
			var others []*proctest.Child
			for i := range 15 {
				others = append(others, proctest.Start(t, "build", c.dir, fmt.Sprint("other ", i)))
				check.OK(t, others[i].Stdin.Close())
			}
			for c.Stats().Misses < 16 {
				update(t, c, func(*catalog.Tx) {}) // waits for the lock, behind the children
			}

			builds := int64(1)
			if killed {
				first.Kill()
				builds++
			} else {
				check.Equal(t, "the builder's result", first.Wait(), "first\n")
			}
			results := map[string]int{}
			for _, child := range others {
				for line := range strings.Lines(child.Wait()) {
					results[strings.TrimSpace(line)]++
				}
			}
			data, err := drain(c.Get(background, "a", nil))
			check.OK(t, err)
			want := map[string]int{"first": 15}
			if killed {
				want = map[string]int{data: 15, "building": 1}
			}
			check.Equal(t, "what the others printed", results, want)
			check.Equal(t, "builds", c.Stats().Builds, builds)
			check.OK(t, c.Close())
			wantConsistent(t, openAt(t, c.dir))
		})
	}
}

// holdRole leases the named objects until it is killed.
func holdRole(c *Cache, names []string) error {
	for _, name := range names {
		h, err := c.Get(background, name, nil)
		if err != nil {
			return err
		}
		if _, err := h.Path(); err != nil {
			return err
		}
	}
	fmt.Println("holding")
	awaitParent()
	return nil
}

func TestLeaseEndsWithItsProcess(t *testing.T) {
	c := newCache(t, Limits{})
	put(t, c, "held", "1", SaveOptions{Storage: Compressed})
	removed := put(t, c, "removed", "2")
	child := proctest.Start(t, "hold", c.dir, "held", "removed")
	check.Equal(t, "line", child.Line(), "holding")
	check.OK(t, c.Remove(removed.ID))
	check.OK(t, c.SetLimits(Limits{Total: 1}))
	put(t, c, "a", "3")
	wantNames(t, c, "held", "a")
	check.Equal(t, "files", len(filesUnder(t, blobsDir(c))), 3)

	child.Kill()
	put(t, c, "b", "4")
	wantNames(t, c, "b")
	onlyBlob(t, c)
	check.OK(t, c.Close())
	wantConsistent(t, openAt(t, c.dir))
}

const (
	churners   = 4
	churnBytes = 40_000 // the most that a churner saves
)

// churnContent can be checked by whoever knows the name and attributes.
func churnContent(name string, attrs Attrs) string {
	seed, _ := strconv.ParseUint(name+attrs["v"], 10, 64)
	return noise(seed%20, int(seed%20)*churnBytes/20)
}

func churnLimits(rng *rand.Rand) Limits {
	return Limits{Total: 4 + rng.IntN(9), PerName: 1 + rng.IntN(3), PerAttr: 1 + rng.IntN(2), Bytes: (2 + rng.Int64N(4)) * churnBytes}
}

// churnRole uses the cache at random, printing a line for each step, until it is killed or
// sees something wrong.
func churnRole(c *Cache, args []string) error {
	seed, _ := strconv.ParseUint(args[0], 10, 64)
	rng := rand.New(rand.NewPCG(seed, 0))
	for {
		name := fmt.Sprint(rng.IntN(6))
		opts := SaveOptions{Attrs: Attrs{"v": fmt.Sprint(rng.IntN(4))}, EvictBy: []string{"", "v"}[rng.IntN(2)], Storage: Storage(rng.IntN(5) / 4)}
		want := churnContent(name, opts.Attrs)
		var h *Handle
		var err error
		switch step := rng.IntN(20); {
		case step == 0:
			err = c.SetLimits(churnLimits(rng))
		case step < 9:
			_, err = c.Save(background, name, strings.NewReader(want), opts)
		case step < 13:
			h, err = c.GetOrBuild(background, name, opts, writing(want))
		default:
			h, err = c.Get(background, name, opts.Attrs)
		}
		if h != nil {
			err = churnRead(c, h, want, rng)
		}
		if err != nil && !errors.Is(err, ErrNotFound) || c.Stats().Damaged > 0 {
			return fmt.Errorf("%w, with %+v", err, c.Stats())
		}
		fmt.Println()
	}
}

func churnRead(c *Cache, h *Handle, want string, rng *rand.Rand) error {
	defer h.release()
	if rng.IntN(8) == 0 {
		if err := c.Remove(h.ID); err != nil {
			return err
		}
	}
	path, err := h.Path()
	if err != nil {
		return err
	}
	streamed, streamErr := io.ReadAll(h)
	direct, directErr := os.ReadFile(path)
	if string(streamed) != want || string(direct) != want {
		return fmt.Errorf("wrong content: %w", errors.Join(streamErr, directErr))
	}
	return nil
}

// wantWithinLimits allows for the given number of leases. It looks at one moment of the index.
func wantWithinLimits(t *testing.T, c *Cache, leases int64) {
	t.Helper()
	var stats catalog.Stats
	var limits catalog.Limits
	var page []*catalog.Record
	check.OK(t, c.local.view(func(v *catalog.View) error {
		stats, limits = v.Stats(), v.Limits()
		page, _ = v.Page(catalog.Cursor{})
		return nil
	}))
	counts, perName := map[string]int64{}, int64(0)
	for _, r := range page {
		counts[r.Name]++
		perName = max(perName, counts[r.Name])
	}
	// Leases can keep that many objects beside the one being saved.
	if stats.Objects > max(limits.Total, leases+1) || perName > max(limits.PerName, leases+1) ||
		stats.Bytes > max(limits.Bytes, (leases+1)*(churnBytes+100)) {
		t.Fatalf("%+v and %d of one name, under the limits %+v", stats, perName, limits)
	}
}

func TestLimitsHoldWhileProcessesAreKilled(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	c := newCache(t, churnLimits(rng))
	var children [churners]*proctest.Child
	for i := range children {
		children[i] = proctest.Start(t, "churn", c.dir, fmt.Sprint(i))
	}
	for round := range effort(40, 10) {
		i := rng.IntN(churners)
		for range 1 + rng.IntN(20) {
			children[i].Line()
			wantWithinLimits(t, c, churners)
		}
		children[i].Kill()
		children[i] = proctest.Start(t, "churn", c.dir, fmt.Sprint(churners+round))
	}
	for _, child := range children {
		child.Kill()
	}
	put(t, c, "last", "")
	wantWithinLimits(t, c, 0)
	check.OK(t, c.Close())

	c = openAt(t, c.dir)
	wantConsistent(t, c)
	for _, o := range find(t, c, Query{}) {
		data, err := drain(c.Open(o.ID))
		check.OK(t, err)
		if o.Name != "last" && data != churnContent(o.Name, o.Attrs) {
			t.Errorf("%s has the wrong content", o.Name)
		}
	}
	check.OK(t, c.SetLimits(Limits{Total: 1}))
	check.Equal(t, "objects once no lease is left", c.Stats().Objects, 1)
	if s := c.Stats(); s.Hits == 0 || s.Builds == 0 || s.Evictions == 0 || s.Damaged > 0 {
		t.Errorf("the run ended with %+v", s)
	}
}
