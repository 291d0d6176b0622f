package memcache_test

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/metrics"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/memcache"
	"github.com/larder/larder/memcache/internal/pressure"
)

var roles = map[string]proctest.Role{"follower": followMemory}

func TestMain(m *testing.M) { proctest.Main(m, roles) }

// residentBytes returns a value whose every page takes memory.
func residentBytes(size int) []byte {
	value := make([]byte, size)
	for i := 0; i < size; i += 4096 {
		value[i] = 1
	}
	return value
}

func TestFollowMemoryUnderGoLimit(t *testing.T) {
	cmd := proctest.Command(t, "follower")
	cmd.Env = append(cmd.Environ(), "GOMEMLIMIT=256MiB", "GOGC=100")
	t.Log(proctest.StartCommand(t, cmd).Wait())
}

// followMemory sets 4 GiB in a cache with no limits, and then squeezes it.
func followMemory([]string) error {
	const valueSize, mib, inUse = 64 << 10, 1 << 20, 100
	c := check.Must(memcache.New(memcache.Options[int, []byte]{}))
	key, hits, peak := inUse, 0, uint64(0)
	set := func(key int) {
		_ = c.Set(key, residentBytes(valueSize), 1) // the cost tells it nothing
	}
	stream := func(bytes int64) {
		for range bytes / valueSize {
			key++
			set(key)
			if has(c, key%inUse) {
				hits++
			} else {
				set(key % inUse)
			}
			peak = max(peak, goResident())
		}
	}
	if race.Enabled {
		stream(512 * mib) // the detector makes each allocation several times dearer
	} else {
		stream(4 << 30)
	}
	filled, ratio, peakMiB := c.Len(), float64(hits)/float64(key-inUse), max(peak, peakRSS())/mib
	fmt.Printf("peak %d MiB, hit ratio %.3f, %d entries", peakMiB, ratio, filled)
	if peakMiB >= 400 || ratio < 0.95 || filled < 64*mib/valueSize {
		return fmt.Errorf("peak %d MiB, hit ratio %.3f, %d entries", peakMiB, ratio, filled)
	}

	ballast := make([]byte, 160*mib)
	if !collectUntil(func() bool { return c.Len() < 48*mib/valueSize }) {
		return errors.New("an idle cache did not give way")
	}
	squeezed := c.Len()
	runtime.KeepAlive(ballast)
	runtime.GC()
	stream(128 * mib)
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
	c := open(t, memcache.Options[int, int]{MaxEntries: 1000}) // takes no readings of its own
	fill(t, c, 0, 1000)
	ref := check.Must(c.GetAndRetain(0))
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
		{pressure.Reading{Load: 2, Cycle: 6}, 500, 500},
		{pressure.Reading{Load: 0.8, Cycle: 7}, 500, 625},
		{pressure.Reading{Load: 0.8, Cycle: 7}, 625, 625},
	} {
		c.ReactTo(step.reading)
		check.Equal(t, fmt.Sprintf("Len after %+v", step.reading), c.Len(), step.want)
		fill(t, c, 1, 2000)
		check.Equal(t, fmt.Sprintf("Len after %+v and more sets", step.reading), c.Len(), step.refit)
	}
	check.Equal(t, "the retained key is found", has(c, 0), true)
	check.OK(t, ref.Release())
}

// Evicting can start a collection, which leads to the next reading.
func TestSlightShortageThatLastsTakesFewCollections(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 1000})
	fill(t, c, 0, 1000)
	for cycle := range uint64(30) {
		c.ReactTo(pressure.Reading{Load: 1.001, Cycle: cycle})
	}
	check.Equal(t, "Len", c.Len(), 1)
}

func TestFollowMemoryIsImpliedByHavingNoLimit(t *testing.T) {
	follows := (*memcache.Cache[int, int]).FollowsMemory
	check.Equal(t, "asked for", follows(open(t, memcache.Options[int, int]{MaxCost: 1, FollowMemory: true})), true)
	c := open(t, memcache.Options[int, int]{MaxCost: 1})
	check.Equal(t, "with a limit", follows(c), false)
	check.OK(t, c.SetLimits(0, 0))
	check.Equal(t, "with the limit lifted", follows(c), true)
	check.OK(t, c.SetLimits(0, 1))
	check.Equal(t, "with a new limit", follows(c), false)
}
