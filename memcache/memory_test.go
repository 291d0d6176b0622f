package memcache

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/metrics"
	"strings"
	"testing"

	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/memcache/internal/pressure"
)

func TestMain(m *testing.M) {
	proctest.Main(m, map[string]proctest.Role{"follower": followMemory})
}

func TestFollowMemoryUnderGoLimit(t *testing.T) {
	cmd := proctest.Command(t, "follower")
	cmd.Env = append(cmd.Environ(), "GOMEMLIMIT=256MiB", "GOGC=100")
	t.Log(proctest.StartCommand(t, cmd).Wait())
}

// followMemory pours 4 GiB through a cache with no limits, and then squeezes it.
func followMemory([]string) error {
	const valueSize, mib, inUse = 64 << 10, 1 << 20, 100
	c := must(New(Options[int, []byte]{}))
	key, hits, peak := inUse, 0, uint64(0)
	set := func(key int) {
		value := make([]byte, valueSize)
		for i := 0; i < len(value); i += 4096 {
			value[i] = 1
		}
		_ = c.Set(key, value, 1) // the cost tells it nothing
	}
	pour := func(bytes int64) {
		for range bytes / valueSize {
			key++
			if set(key); has(c, key%inUse) {
				hits++
			} else {
				set(key % inUse)
			}
			peak = max(peak, goResident())
		}
	}
	if race.Enabled {
		pour(512 * mib) // the detector makes each allocation several times dearer
	} else {
		pour(4 << 30)
	}
	poured, ratio, peakMiB := c.Len(), float64(hits)/float64(key-inUse), max(peak, peakRSS())/mib
	fmt.Printf("peak %d MiB, hit ratio %.3f, %d entries", peakMiB, ratio, poured)
	if peakMiB >= 400 || ratio < 0.95 || poured < 64*mib/valueSize {
		return fmt.Errorf("peak %d MiB, hit ratio %.3f, %d entries", peakMiB, ratio, poured)
	}

	ballast := make([]byte, 160*mib)
	if !collectUntil(func() bool { return c.Len() < 48*mib/valueSize }) {
		return errors.New("an idle cache did not give way")
	}
	squeezed := c.Len()
	runtime.KeepAlive(ballast)
	runtime.GC()
	pour(128 * mib)
	fmt.Printf("; %d when squeezed, %d after", squeezed, c.Len())
	if c.Len() < 96*mib/valueSize {
		return fmt.Errorf("it grew back only from %d entries to %d", squeezed, c.Len())
	}
	return nil
}

func goResident() uint64 {
	s := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(s)
	return s[0].Value.Uint64() - s[1].Value.Uint64()
}

// peakRSS returns zero where there is no /proc, and under the race detector,
// whose own memory is several times the heap.
func peakRSS() (bytes uint64) {
	if race.Enabled {
		return 0
	}
	status, _ := os.ReadFile("/proc/self/status")
	_, line, _ := strings.Cut(string(status), "VmHWM:")
	_, _ = fmt.Sscan(line, &bytes)
	return bytes << 10
}

func TestCeilingFollowsThePressure(t *testing.T) {
	c := open(t, Options[int, int]{MaxEntries: 1000}) // takes no readings of its own
	fill(t, c, 0, 1000)
	ref := must(c.GetAndRetain(0))
	for _, step := range []struct {
		reading     pressure.Reading
		want, refit int // entries at once, and after many more sets
	}{
		{pressure.Reading{Load: 0.9, Cycle: 1}, 1000, 1000},
		{pressure.Reading{Load: 2, Cycle: 2}, 500, 500},
		{pressure.Reading{Load: 2, Cycle: 2}, 500, 500},
		{pressure.Reading{Load: 2, Cycle: 3}, 125, 125},
		{pressure.Reading{Load: 100, Cycle: 4}, 1, 2},
		{pressure.Reading{Load: 0.5, Cycle: 5}, 2, 1000},
	} {
		c.mu.Lock()
		c.relieveLocked(step.reading)
		c.unlock()
		same(t, fmt.Sprintf("Len after %+v", step.reading), c.Len(), step.want)
		fill(t, c, 1, 2000)
		same(t, fmt.Sprintf("Len after %+v and more sets", step.reading), c.Len(), step.refit)
	}
	same(t, "the retained key is found", has(c, 0), true)
	ok(t, ref.Release())
}

// Shedding can start a collection, which leads to the next reading.
func TestSlightShortageThatLastsTakesFewCollections(t *testing.T) {
	c := open(t, Options[int, int]{MaxEntries: 1000})
	fill(t, c, 0, 1000)
	c.mu.Lock()
	for cycle := range uint64(30) {
		c.relieveLocked(pressure.Reading{Load: 1.001, Cycle: cycle})
	}
	c.unlock()
	same(t, "Len", c.Len(), 1)
}

func TestFollowMemoryIsImpliedByHavingNoLimit(t *testing.T) {
	follows := func(c *Cache[int, int]) bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return c.memory.on && c.memory.watching
	}
	same(t, "asked for", follows(open(t, Options[int, int]{MaxCost: 1, FollowMemory: true})), true)
	c := open(t, Options[int, int]{MaxCost: 1})
	same(t, "with a limit", follows(c), false)
	ok(t, c.SetLimits(0, 0))
	same(t, "with the limit lifted", follows(c), true)
	ok(t, c.SetLimits(0, 1))
	same(t, "with a new limit", follows(c), false)
}
