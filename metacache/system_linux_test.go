package metacache

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/vfs"
)

// withMounts runs the test again in a process with a mount namespace of its own.
// It reports whether this is that process.
func withMounts(t *testing.T, tools ...string) bool {
	const variable = "LARDER_TEST_MOUNTS"
	if os.Getenv(variable) != "" {
		return true
	}
	for _, tool := range append(tools, "mount") {
		if _, err := exec.LookPath(tool); err != nil {
			t.Skip(err)
		}
	}
	cmd := exec.CommandContext(t.Context(), check.Must(os.Executable()), "-test.v", "-test.run=^"+strings.ReplaceAll(t.Name(), "/", "$/^")+"$")
	cmd.Env = append(os.Environ(), variable+"=1", "GORACE=atexit_sleep_ms=0")
	proctest.UnshareMounts(t, cmd)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	if bytes.Contains(out, []byte("--- SKIP")) {
		t.Skipf("%s", out)
	}
	return false
}

// mount runs a command that mounts something on the folder that it returns.
func mount(t *testing.T, tool string, args ...string) string {
	dir := t.TempDir()
	out, err := exec.Command(tool, append(args, dir)...).CombinedOutput()
	if err != nil {
		t.Skipf("cannot mount: %v: %s", err, out)
	}
	t.Cleanup(func() { check.OK(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
	return dir
}

// fill takes all the space in dir, and returns the file that has it.
func fill(t *testing.T, dir string) string {
	path := filepath.Join(dir, "filler")
	f := check.Must(os.Create(path))
	size := int64(0)
	for range 2 { // syncing frees some
		for chunk := int64(64 << 20); chunk >= 4096; {
			if syscall.Fallocate(int(f.Fd()), 0, size, chunk) == nil {
				size += chunk
			} else {
				chunk /= 4
			}
		}
		check.OK(t, unix.Syncfs(int(f.Fd())))
	}
	check.OK(t, f.Close())
	return path
}

func TestFullFileSystemLosesNothing(t *testing.T) {
	for _, kind := range []string{"tmpfs", "xfs", "btrfs"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			if kind == "btrfs" && race.Enabled {
				t.Skip("the race detector does not survive a memory fault in an atomic write")
			}
			var dir string
			switch {
			case kind == "tmpfs" && withMounts(t):
				dir = mount(t, "mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs")
			case kind != "tmpfs" && withMounts(t, "mkfs."+kind):
				image := filepath.Join(t.TempDir(), "image")
				putText(t, image, "")
				check.OK(t, errors.Join(os.Truncate(image, 320<<20), exec.Command("mkfs."+kind, "-q", image).Run()))
				dir = mount(t, "mount", "-o", "loop", image)
			default:
				return
			}
			want := layered(t, dir)
			before := maps.Clone(want)
			filler := fill(t, dir)
			c := textCache(t, dir)
			c.wantAll(want)
			for key := 100; key < 200; key++ {
				want[key] = bulky(key)
				c.Set(key, want[key])
			}
			c.wantAll(want)
			c.wantWarnings(diskFailed)
			if !vfs.IsFull(c.Err()) {
				t.Errorf("Err = %v, want a full disk", c.Err())
			}
			next := textCache(t, dir)
			for key, value := range before {
				next.wantValue(key, value, true)
			}
			check.OK(t, os.Truncate(filler, 0))
			f := check.Must(os.Open(dir))
			check.OK(t, errors.Join(unix.Syncfs(int(f.Fd())), f.Close(), c.Revalidate()))
			next.wantAll(want)
		})
	}
}

func TestReadOnlyCacheOnALowerLayerSeesWrites(t *testing.T) {
	if !withMounts(t) {
		return
	}
	for _, flush := range []bool{false, true} {
		root := mount(t, "mount", "-t", "tmpfs", "tmpfs")
		lower, upper, work := filepath.Join(root, "lower"), filepath.Join(root, "upper"), filepath.Join(root, "work")
		want := layered(t, lower)
		if flush {
			check.OK(t, textCache(t, lower).Flush())
		}
		check.OK(t, errors.Join(os.Mkdir(upper, 0o777), os.Mkdir(work, 0o777)))
		dir := mount(t, "mount", "-t", "overlay", "-o", "lowerdir="+lower+",upperdir="+upper+",workdir="+work, "overlay")
		synctest.Test(t, func(t *testing.T) {
			opts := Options{Dir: dir, ReadOnly: true}
			revalidating, polling := newCache[int, string](t, v1, opts), newCache[int, string](t, v1, opts)
			revalidating.wantAll(want)
			polling.wantAll(want)
			writer := textCache(t, dir)
			for round := range 3 {
				want[1] = strconv.Itoa(round)
				writer.Set(1, want[1])
				check.OK(t, revalidating.Revalidate())
				revalidating.wantAll(want)
				if round == 0 { // from then on it has the upper copies
					time.Sleep(time.Millisecond)
				}
				polling.wantAll(want)
			}
			polling.wantWarnings()
		})
	}
}

func TestFolderIsWrittenThroughOneMountAtATime(t *testing.T) {
	if !withMounts(t, "bindfs") {
		return
	}
	direct := t.TempDir()
	fuse := mount(t, "bindfs", direct)
	open := func(root, name string) testCache[int, string] { return textCache(t, filepath.Join(root, name)) }

	t.Log("through FUSE alone")
	want := layered(t, filepath.Join(fuse, "alone"))
	alone, other := open(fuse, "alone"), open(fuse, "alone")
	other.wantAll(want)
	want[1] = "set"
	alone.Set(1, want[1])
	other.wantAll(want)
	alone.wantWarnings()

	t.Log("directly, then through FUSE")
	host := open(direct, "host first")
	host.Set(1, "host")
	guest := open(fuse, "host first")
	guest.wantValue(1, "host", true)
	guest.wantWarnings(notShared)
	guest.Set(2, "guest")
	host.Set(3, "host")
	check.OK(t, guest.Close())
	open(direct, "host first").wantAll(map[int]string{1: "host", 3: "host"})
	host.wantWarnings()

	t.Log("through FUSE, then directly")
	guest, host = open(fuse, "guest first"), open(direct, "guest first")
	guest.Set(1, "guest")
	host.Get(1)
	host.wantWarnings(notShared)
	host.Set(2, "host")
	guest.Set(3, "guest")
	if !slices.ContainsFunc(guest.log.Lines(), func(line string) bool { return strings.Contains(line, notShared) }) {
		t.Errorf("the guest has logged %q", guest.log.Lines())
	}
	check.OK(t, guest.Close())
	open(direct, "guest first").wantAll(map[int]string{1: "guest", 2: "host"})

	t.Log("directly long ago, then through FUSE")
	check.OK(t, open(direct, "host first").Close())
	for _, path := range append(inDotFolder(direct+"/host first", "*.journal"), inDotFolder(direct+"/host first", "manifest")...) {
		check.OK(t, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour)))
	}
	guest = open(mount(t, "bindfs", direct), "host first") // a new mount, which has no times cached
	guest.Set(4, "guest")
	guest.wantWarnings(notShared)
	check.OK(t, guest.Close())
	open(direct, "host first").wantAll(map[int]string{1: "host", 3: "host", 4: "guest"})

	t.Log("copied onto FUSE")
	want = layered(t, filepath.Join(direct, "original"))
	check.OK(t, os.CopyFS(filepath.Join(fuse, "copy"), os.DirFS(filepath.Join(direct, "original"))))
	copied := open(fuse, "copy")
	want[1] = "set"
	copied.Set(1, want[1])
	copied.wantWarnings()
	check.OK(t, copied.Close())
	open(fuse, "copy").wantAll(want)
}

func TestRootLeavesTheFolderToItsOwner(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	const user = 12345
	home := t.TempDir()
	if err := os.Chown(home, user, user); err != nil {
		t.Skip(err)
	}
	dir := filepath.Join(home, "new", "folder")
	layered(t, dir)
	c := newCache[int, string](t, v1, Options{Dir: dir, MaxTokenBytes: 1 << 20})
	check.OK(t, c.Flush())
	c.Set(1, "root")
	check.OK(t, filepath.WalkDir(home, func(path string, entry fs.DirEntry, err error) error {
		if stat := check.Must(entry.Info()).Sys().(*syscall.Stat_t); stat.Uid != user || stat.Gid != user {
			t.Errorf("%s belongs to %d:%d", path, stat.Uid, stat.Gid)
		}
		return err
	}))
}
