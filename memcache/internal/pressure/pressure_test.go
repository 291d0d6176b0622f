package pressure

import (
	"math"
	"runtime"
	"runtime/debug"
	"testing"
	"testing/fstest"

	"github.com/google/go-cmp/cmp"
)

const (
	meminfo = "MemTotal:   1000 kB\nMemFree:  100 kB\nMemAvailable:  600 kB\n"
	v2Mount = "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 22 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n"
)

func readFiles(files map[string]string) systemMemory {
	root := fstest.MapFS{}
	for name, text := range files {
		root[name] = &fstest.MapFile{Data: []byte(text)}
	}
	return readLinux(root, findCgroups(root))
}

func TestLinuxLimitsAreReadFromItsFiles(t *testing.T) {
	machine := systemMemory{limit: 1000 << 10, used: 400 << 10}
	for name, test := range map[string]struct {
		files map[string]string
		want  systemMemory
	}{
		"nothing":   {nil, systemMemory{}},
		"no cgroup": {map[string]string{"proc/meminfo": meminfo}, machine},
		"version 2, no limit": {map[string]string{
			"proc/meminfo": meminfo, "proc/self/mountinfo": v2Mount, "proc/self/cgroup": "0::/a\n",
			"sys/fs/cgroup/a/memory.max": "max\n", "sys/fs/cgroup/a/memory.high": "99999999\n",
		}, machine},
		"version 2, in a namespace": {map[string]string{
			"proc/meminfo": meminfo, "proc/self/mountinfo": v2Mount, "proc/self/cgroup": "0::/\n",
			"sys/fs/cgroup/memory.max": "9000\n", "sys/fs/cgroup/memory.high": "8000\n", "sys/fs/cgroup/memory.current": "5000\n",
			"sys/fs/cgroup/memory.stat": "anon 1\nactive_file_x 7\ninactive_file 1000\nactive_file 500\n",
			"proc/self/status":          "VmRSS:\t 9 kB\nRssAnon:\t 2 kB\n",
		}, systemMemory{limit: 8000, used: 3500, own: 2048}},
		"version 2, the parent has less room": {map[string]string{
			"proc/meminfo": meminfo, "proc/self/mountinfo": v2Mount, "proc/self/cgroup": "0::/a/b:c\n",
			"sys/fs/cgroup/a/b:c/memory.max": "5000\n", "sys/fs/cgroup/a/b:c/memory.current": "1000\n",
			"sys/fs/cgroup/a/memory.max": "9000\n", "sys/fs/cgroup/a/memory.current": "8000\n",
		}, systemMemory{limit: 9000, used: 8000, lower: 5000}},
		"version 1 beside 2, mounted from its own folder": {map[string]string{
			"proc/meminfo": meminfo, "proc/self/cgroup": "4:cpu,memory:/docker/x\n0::/\n",
			"proc/self/mountinfo":          v2Mount + `31 22 0:27 /docker/x /c\040g rw - cgroup cgroup rw,cpu,memory` + "\n",
			"c g/memory.limit_in_bytes":    "7000\n",
			"c g/memory.usage_in_bytes":    "3000\n",
			"c g/memory.stat":              "inactive_file 1\ntotal_inactive_file 2000\n",
			"sys/fs/cgroup/memory.max":     "10\n",
			"sys/fs/cgroup/memory.current": "10\n",
		}, systemMemory{limit: 7000, used: 1000}},
		"version 2, after a find": {map[string]string{
			"proc/meminfo": meminfo, "proc/self/mountinfo": v2Mount, "proc/self/cgroup": "0::/\n",
			"sys/fs/cgroup/memory.max": "9000\n", "sys/fs/cgroup/memory.current": "8900\n",
			"sys/fs/cgroup/memory.stat": "file 700\nshmem 700\nslab_reclaimable 6000\nslab_unreclaimable 200\nslab 6200\n",
		}, systemMemory{limit: 9000, used: 2900}},
		"version 2, the machine has less room": {map[string]string{
			"proc/meminfo": meminfo, "proc/self/mountinfo": v2Mount, "proc/self/cgroup": "0::/\n",
			"sys/fs/cgroup/memory.max": "900000\n", "sys/fs/cgroup/memory.current": "1000\n",
		}, systemMemory{limit: machine.limit, used: machine.used, lower: 900000}},
		"version 2, a small group on a machine that is nearly full": {map[string]string{
			"proc/meminfo": "MemTotal: 100000 kB\nMemAvailable: 1000 kB\n", "proc/self/mountinfo": v2Mount, "proc/self/cgroup": "0::/\n",
			"sys/fs/cgroup/memory.max": "2000000\n", "sys/fs/cgroup/memory.current": "1000\n",
		}, systemMemory{limit: 2000000, used: 1000}},
		"version 1, limited by an ancestor that is out of sight, after a find": {map[string]string{
			"proc/meminfo": meminfo, "proc/self/cgroup": "4:memory:/pod/x\n",
			"proc/self/mountinfo":     "31 22 0:27 /pod/x /m rw - cgroup cgroup rw,memory\n",
			"m/memory.limit_in_bytes": "9223372036854771712\n", "m/memory.usage_in_bytes": "7900\n",
			"m/memory.kmem.usage_in_bytes": "5000\n",
			"m/memory.stat":                "hierarchical_memory_limit 8000\nhierarchical_memsw_limit 9223372036854771712\n",
		}, systemMemory{limit: 8000, used: 2900}},
		"version 1, no limit": {map[string]string{
			"proc/meminfo": meminfo, "proc/self/cgroup": "4:memory:/\n",
			"proc/self/mountinfo":     "31 22 0:27 / /m rw - cgroup cgroup rw,memory\n",
			"m/memory.limit_in_bytes": "9223372036854771712\n",
			"m/memory.stat":           "hierarchical_memory_limit 9223372036854771712\n",
		}, machine},
	} {
		if diff := cmp.Diff(test.want, readFiles(test.files), cmp.AllowUnexported(systemMemory{})); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
}

func FuzzReadLinux(f *testing.F) {
	f.Add(meminfo, v2Mount, "0::/\n", "9000\n", "5000\n", "inactive_file 6000\n")
	f.Fuzz(func(t *testing.T, meminfo, mounts, groups, limit, current, stat string) {
		m := readFiles(map[string]string{
			"proc/meminfo": meminfo, "proc/self/mountinfo": mounts, "proc/self/cgroup": groups,
			"sys/fs/cgroup/memory.max": limit, "sys/fs/cgroup/memory.current": current, "sys/fs/cgroup/memory.stat": stat,
		})
		if m.used > m.limit || m.limit > math.MaxInt64 {
			t.Errorf("read %+v", m)
		}
	})
}

func TestLoadIsNeedOverAllowance(t *testing.T) {
	load := func(goLimit uint64, s systemMemory) float64 {
		g := goMemory{limit: goLimit, resident: 400, overhead: 50, live: 325, peak: 650}
		return g.within(s.allowance(g)).Load
	}
	const none = math.MaxInt64
	for name, test := range map[string]struct{ got, want float64 }{
		"a Go limit, where garbage does not count": {load(1000, systemMemory{limit: 1000}), 0.5},
		"a Go limit above the system's":            {load(2000, systemMemory{limit: 1000}), 700 / (goalShare * 775)},
		"a Go limit above the lowest":              {load(900, systemMemory{limit: 1000, lower: 800}), 700 / (goalShare * 775)},
		"no limit known":                           {load(none, systemMemory{}), 0},
		"beside others":                            {load(none, systemMemory{limit: 1000, used: 475}), 1 / goalShare},
		"with memory from C":                       {load(none, systemMemory{limit: 1000, used: 775, own: 700}), 10.0 / 7 / goalShare},
		"small on a full system":                   {load(none, systemMemory{limit: 28_000, used: 28_000, own: 400}), 0.5 / goalShare},
	} {
		if math.Abs(test.got-test.want) > 1e-9 {
			t.Errorf("%s: the load is %v, want %v", name, test.got, test.want)
		}
	}
}

func TestReadPrefersTheGoLimit(t *testing.T) {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(math.MaxInt64))
	free := Read()
	if known := readSystem().limit > 0; !free.unpaced || known != (free.Load > 0) {
		t.Errorf("with no Go limit, read %+v", free)
	}
	debug.SetMemoryLimit(1 << 20)
	runtime.GC()
	if tight := Read(); tight.unpaced || tight.Load <= 1 || tight.Cycle <= free.Cycle {
		t.Errorf("with a Go limit of 1 MiB, read %+v", tight)
	}
}
