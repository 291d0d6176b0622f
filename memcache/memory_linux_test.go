package memcache_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/memcache"
)

func init() { roles["small machine"] = fillSmallMachine }

func TestFollowMemoryStaysUnderTheMachinesLimit(t *testing.T) {
	if race.Enabled {
		t.Skip("the race detector's own memory is several times the heap")
	}
	for _, c := range []struct {
		limitMiB, valueKiB, setters int
		env                         string
	}{
		{128, 64, 1, "GOGC=100"},
		{128, 64, 16, "GOGC=100"},
		{256, 1024, 2, "GOGC=400"},
		{128, 4, 2, "GOGC=off"},
		{128, 64, 2, "GOMEMLIMIT=1GiB"},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			meminfo := filepath.Join(t.TempDir(), "meminfo")
			check.OK(t, os.WriteFile(meminfo, fmt.Appendf(nil, "MemTotal: %d kB\nMemAvailable: %[1]d kB\n", c.limitMiB<<10), 0o666))
			cmd := proctest.Command(t, "small machine", meminfo, fmt.Sprint(c.limitMiB), fmt.Sprint(c.valueKiB), fmt.Sprint(c.setters))
			cmd.Env = append(cmd.Environ(), c.env)
			proctest.UnshareMounts(t, cmd)
			t.Log(proctest.StartCommand(t, cmd).Wait())
		})
	}
}

// fillSmallMachine shows itself a small machine, and sets four times its memory.
func fillSmallMachine(args []string) error {
	if err := syscall.Mount(args[0], "/proc/meminfo", "", syscall.MS_BIND, ""); err != nil {
		return err
	}
	limit, size := check.Must(strconv.ParseInt(args[1], 10, 64))<<20, check.Must(strconv.ParseInt(args[2], 10, 64))<<10
	c := check.Must(memcache.New(memcache.Options[int64, []byte]{FollowMemory: true}))
	var keys, held atomic.Int64
	var setters sync.WaitGroup
	sets := 4 * limit / size
	for range check.Must(strconv.Atoi(args[3])) {
		setters.Go(func() {
			for key := keys.Add(1); key <= sets; key = keys.Add(1) {
				_ = c.Set(key, residentBytes(int(size)), 1)
				held.Add(int64(c.Len()))
			}
		})
	}
	setters.Wait()
	peak, mean := int64(peakRSS()), held.Load()/sets*size
	report := fmt.Sprintf("peak RSS %d MiB; the cache held %d MiB on average", peak>>20, mean>>20)
	least := limit / 16
	if os.Getenv("GOGC") == "400" {
		least /= 2 // garbage takes four fifths of the heap, and not half
	}
	if peak >= limit || mean < least {
		return fmt.Errorf("under a limit of %d MiB: %s", limit>>20, report)
	}
	fmt.Print(report)
	return nil
}
