package target

import (
	"strconv"
	"strings"

	"github.com/larder/larder/internal/vfs"
)

// mountsUnder returns the mount points at or beneath the folder dir, each
// beginning with dir. Device numbers would not show a bind mount.
func mountsUnder(fsys vfs.FS, dir string) (mounts []string) {
	f, err := vfs.Open(fsys, dir)
	if err != nil {
		return nil
	}
	defer func() { _ = f.Close() }()
	// The kernel's own spelling of the path is the one that its table uses.
	resolved, err := vfs.OS.Readlink("/proc/self/fd/" + strconv.Itoa(int(f.OS().Fd())))
	if err != nil {
		return nil
	}
	table, _ := vfs.ReadFile(vfs.OS, "/proc/self/mountinfo") // without it, a rename's error tells
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	for line := range strings.Lines(string(table)) {
		fields := strings.SplitN(line, " ", 6)
		if len(fields) < 6 {
			continue
		}
		rest, ok := strings.CutPrefix(unescape.Replace(fields[4]), resolved)
		if ok && (rest == "" || rest[0] == '/') {
			mounts = append(mounts, dir+rest)
		}
	}
	return mounts
}
