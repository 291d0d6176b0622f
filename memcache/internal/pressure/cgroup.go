package pressure

import (
	"cmp"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// This file parses Linux's /proc and /sys. It takes them as an fs.FS and has no
// build constraint, so that it is tested everywhere.

// A cgroup is the folder of a control group, and the names that its version uses.
type cgroup struct {
	dir string
	// Each name is that of a file or of a line in memory.stat.
	limits      []string // the least applies
	usage       string
	reclaimable []string // the parts of the usage that the kernel frees before it kills
}

var (
	cgroupV1 = cgroup{
		// The second covers the ancestors, which a container cannot see.
		limits: []string{"memory.limit_in_bytes", "hierarchical_memory_limit"},
		usage:  "memory.usage_in_bytes",
		// This version does not say how much of the kernel's own memory is cached
		// inodes and directory entries. When there is much, nearly all of it is.
		reclaimable: []string{"total_inactive_file", "total_active_file", "memory.kmem.usage_in_bytes"},
	}
	cgroupV2 = cgroup{
		// Past memory.high the kernel throttles the group instead of killing it.
		limits: []string{"memory.max", "memory.high"},
		usage:  "memory.current",
		// Not "file", which includes tmpfs and shared memory: only swap frees those.
		reclaimable: []string{"inactive_file", "active_file", "slab_reclaimable"},
	}
)

// findCgroups returns the process's memory group and those of its ancestors
// that can be seen, whose limits bind it too.
func findCgroups(root fs.FS) []cgroup {
	var v1Path, v2Path string
	for line := range strings.Lines(readFile(root, "proc/self/cgroup")) {
		// hierarchy:controllers:path
		switch f := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3); {
		case len(f) < 3:
		case listHas(f[1], "memory"):
			v1Path = f[2]
		case f[1] == "":
			v2Path = f[2]
		}
	}
	for line := range strings.Lines(readFile(root, "proc/self/mountinfo")) {
		// id parent device root mountpoint options... - type source options
		before, after, _ := strings.Cut(line, " - ")
		mount, kind := strings.Fields(before), strings.Fields(after)
		if len(mount) < 5 || len(kind) < 3 {
			continue
		}
		var groups []cgroup
		if kind[0] == "cgroup" && listHas(kind[2], "memory") && v1Path != "" {
			groups = lineage(v1Path, mount[3], mount[4], cgroupV1)
		} else if kind[0] == "cgroup2" && v1Path == "" && v2Path != "" {
			groups = lineage(v2Path, mount[3], mount[4], cgroupV2)
		}
		if groups != nil {
			return groups
		}
	}
	return nil
}

var unescapeMount = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace

// lineage returns g for each folder from the group's up to the mount point, or
// nil if the mount does not show the group.
func lineage(group, mountRoot, mountPoint string, g cgroup) []cgroup {
	below, ok := strings.CutPrefix(group+"/", strings.TrimSuffix(unescapeMount(mountRoot), "/")+"/")
	if !ok {
		return nil
	}
	var groups []cgroup
	for dir := path.Clean("/" + below); ; dir = path.Dir(dir) {
		g.dir = strings.TrimPrefix(path.Join(unescapeMount(mountPoint), dir), "/")
		groups = append(groups, g)
		if dir == "/" {
			return groups
		}
	}
}

// readLinux returns whichever of the groups and the machine leaves the process least.
func readLinux(root fs.FS, groups []cgroup) systemMemory {
	meminfo := readFile(root, "proc/meminfo")
	total, _ := field(meminfo, "MemTotal:")
	machine := systemMemory{limit: total << 10}
	if available, ok := field(meminfo, "MemAvailable:"); ok {
		machine.used = (total - min(total, available)) << 10
	}
	anonymous, _ := field(readFile(root, "proc/self/status"), "RssAnon:")
	machine.own = anonymous << 10
	allowed := func(m systemMemory) float64 { return m.allowance(goMemory{}).allowed }
	tightest, lowest := machine, machine.limit
	for _, g := range groups {
		group := g.read(root, machine.limit)
		if group.limit == 0 {
			continue
		}
		group.own = machine.own
		lowest = min(cmp.Or(lowest, group.limit), group.limit)
		if tightest.limit == 0 || allowed(group) <= allowed(tightest) {
			tightest = group
		}
	}
	if lowest < tightest.limit {
		tightest.lower = lowest
	}
	return tightest
}

// read returns zero unless g has a limit below the machine's.
func (g cgroup) read(root fs.FS, machine uint64) (m systemMemory) {
	stat := sync.OnceValue(func() string { return readFile(root, path.Join(g.dir, "memory.stat")) })
	number := func(name string) uint64 {
		if !strings.HasPrefix(name, "memory.") {
			n, _ := field(stat(), name)
			return n
		}
		n, err := strconv.ParseUint(strings.TrimSpace(readFile(root, path.Join(g.dir, name))), 10, 62)
		if err != nil {
			return 0 // "max", or version 1's huge number for the same
		}
		return n
	}
	for _, name := range g.limits {
		if n := number(name); n != 0 && (machine == 0 || n < machine) && (m.limit == 0 || n < m.limit) {
			m.limit = n
		}
	}
	if m.limit == 0 {
		return m
	}
	m.used = number(g.usage)
	for _, name := range g.reclaimable {
		m.used -= min(m.used, number(name))
	}
	m.used = min(m.used, m.limit)
	return m
}

// readFile treats a file that cannot be read as empty: most are optional.
func readFile(root fs.FS, name string) string {
	data, _ := fs.ReadFile(root, name)
	return string(data)
}

// field returns the number that follows key at the start of a line.
func field(text, key string) (uint64, bool) {
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(line, key) {
			continue
		}
		if f := strings.Fields(line); len(f) >= 2 && f[0] == key {
			if n, err := strconv.ParseUint(f[1], 10, 53); err == nil {
				return n, true
			}
		}
	}
	return 0, false
}

func listHas(list, item string) bool { return slices.Contains(strings.Split(list, ","), item) }
