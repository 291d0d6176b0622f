package derived

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn/warntest"
)

// These tests meet real file systems and users, in a child process that may mount and change its user.

func init() {
	systemRoles["full disk"] = scenario(fullDiskScenario)
	systemRoles["read-only mount"] = scenario(readOnlyMountScenario)
	systemRoles["few descriptors"] = scenario(fewDescriptorsScenario)
	systemRoles["fuse"] = scenario(fuseScenario)
	systemRoles["other users"] = scenario(otherUsersScenario)
}

// A childT lets a child use the helpers. A failure ends it.
type childT struct{}

func (childT) Helper()                           {}
func (childT) Cleanup(func())                    {}
func (childT) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }

func scenario(run func(t tester, args []string)) proctest.Role {
	return func(args []string) error {
		run(childT{}, args)
		return nil
	}
}

const cannotMount = "cannot mount: "

func runWithMounts(t *testing.T, role string, args ...string) {
	cmd := proctest.Command(t, role, args...)
	proctest.UnshareMounts(t, cmd)
	if out := proctest.StartCommand(t, cmd).Wait(); strings.HasPrefix(out, cannotMount) {
		t.Skip(out)
	}
}

func mount(args ...string) {
	if out, err := exec.Command("mount", args...).CombinedOutput(); err != nil {
		fmt.Print(cannotMount, err, string(out))
		os.Exit(0)
	}
}

func TestRealFullDisk(t *testing.T) {
	for kind, size := range map[string]int64{"tmpfs": 0, "ext4": 32 << 20, "xfs": 320 << 20, "btrfs": 128 << 20} {
		t.Run(kind, func(t *testing.T) {
			if race.Enabled && size > 0 {
				t.Skip("is slow, and runs without the race detector")
			}
			source := "size=16m"
			if size > 0 {
				source = writeFile(t, filepath.Join(t.TempDir(), "image"), "", 0o600)
				check.OK(t, os.Truncate(source, size))
				if out, err := exec.Command("mkfs."+kind, source).CombinedOutput(); err != nil {
					t.Skipf("cannot make the file system: %v %s", err, out)
				}
			}
			runWithMounts(t, "full disk", kind, source, t.TempDir())
		})
	}
}

// fill uses up the file system of dir, down to the last small file.
func fill(dir string) {
	for size := int64(16 << 20); size >= 512; size /= 2 {
		for range 200 {
			f, err := os.CreateTemp(dir, "ballast")
			if err != nil {
				break
			}
			if errors.Join(syscall.Fallocate(int(f.Fd()), 0, 0, size), f.Close()) != nil {
				break
			}
		}
	}
}

func fullDiskScenario(t tester, args []string) {
	kind, source, disk := args[0], args[1], args[2]
	if kind == "tmpfs" {
		mount("-t", "tmpfs", "-o", source, "tmpfs", disk)
	} else {
		mount("-o", "loop", source, disk)
	}
	const objects, size = 20, 400 << 10
	dir := filepath.Join(disk, "cache")
	content := func(i int) string { return noise(uint64(i), size) }
	c := openOn(t, vfs.OS, dir, quiet)
	for i := range objects {
		put(t, c, strconv.Itoa(i), content(i), SaveOptions{Storage: Storage(i % 2)})
	}
	check.OK(t, c.Close())
	check.OK(t, exec.Command("sync", "-f", disk).Run())

	for range 3 {
		fill(disk)
		c := openOn(t, vfs.OS, dir, quiet)
		for i := range 100 * objects { // enough to fill any journal
			check.OK(t, hold(t, c, strconv.Itoa(i%objects), nil).Close())
		}
		for i := range objects {
			check.Equal(t, "at Path", readFile(t, check.Must(hold(t, c, strconv.Itoa(i), nil).Path())), content(i))
		}
		check.OK(t, c.Close())
	}

	fill(disk)
	c = openOn(t, vfs.OS, dir, quiet)
	check.OK(t, c.Remove(find(t, c, Query{Name: "0"})[0].ID))
	check.Equal(t, "objects after a removal", len(find(t, c, Query{})), objects-1)

	fill(disk)
	put(t, c, "new", content(99))
	wantContent(t, c, "new", nil, content(99))
	fill(disk)
	check.Equal(t, "built", check.Must(drain(c.GetOrBuild(background, "built", SaveOptions{}, writing(content(98))))), content(98))
	if left := len(find(t, c, Query{})); left < objects/2 {
		t.Fatalf("only %d of %d objects are left", left, objects)
	}
	check.OK(t, c.Close())
}

func TestRealReadOnlyMount(t *testing.T) {
	c := newCache(t, Limits{})
	put(t, c, "a", "1")
	put(t, c, "packed", "2", SaveOptions{Storage: Compressed})
	check.OK(t, c.Close())
	runWithMounts(t, "read-only mount", c.dir)
}

func readOnlyMountScenario(t tester, args []string) {
	mount("-o", "bind,ro", args[0], args[0])
	wantServedReadOnly(t, args[0])
}

func wantServedReadOnly(t tester, dir string) {
	var log warntest.Log
	c := openOn(t, vfs.OS, dir, Options{Logger: log.Logger()})
	for name, want := range map[string]string{"a": "1", "packed": "2"} {
		check.Equal(t, "at Path", readFile(t, check.Must(hold(t, c, name, nil).Path())), want)
	}
	if lines := log.Lines(); len(lines) != 1 {
		t.Fatalf("got the warnings %q, want one", lines)
	}
	check.Equal(t, "built", check.Must(drain(c.GetOrBuild(background, "b", SaveOptions{}, writing("3")))), "3")
	check.OK(t, c.Close())
}

func TestRootAndOtherUsersLeaveTheOwnerAlone(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	dir := t.TempDir()
	check.OK(t, errors.Join(os.Chmod(filepath.Dir(dir), 0o755), os.Chmod(dir, 0o777)))
	proctest.Run(t, "other users", dir)
}

func otherUsersScenario(t tester, args []string) {
	const owner, stranger = 61001, 61002
	dir := filepath.Join(args[0], "cache")
	check.OK(t, os.Setenv("TMPDIR", args[0]))
	as := func(user int, work func()) {
		check.OK(t, syscall.Seteuid(user))
		work()
		check.OK(t, syscall.Seteuid(0))
	}
	syscall.Umask(0o022)
	as(owner, func() {
		c := openOn(t, vfs.OS, dir, quiet)
		put(t, c, "a", "1")
		put(t, c, "packed", "2", SaveOptions{Storage: Compressed})
		check.OK(t, c.Close())
	})
	as(stranger, func() { wantServedReadOnly(t, dir) })

	syscall.Umask(0o077)
	c := openOn(t, vfs.OS, dir, quiet)
	for range 5000 {
		wantContent(t, c, "a", nil, "1")
	}
	put(t, c, "root's", "3")
	check.OK(t, c.SetLimits(Limits{PerName: 2}))
	// Root is killed in the middle of a build.
	scratch := c.local.session.NewTemp()
	check.OK(t, c.local.fs.Mkdir(scratch, 0o777))
	writeFile(t, filepath.Join(scratch, outputName, "sub", "file"), "", 0o644)
	c.local.session.Forget(scratch)
	check.OK(t, c.Close())

	as(owner, func() {
		var log warntest.Log
		c := openOn(t, vfs.OS, dir, Options{Logger: log.Logger()})
		put(t, c, "a", "4")
		wantContent(t, c, "a", nil, "4")
		wantContent(t, c, "root's", nil, "3")
		check.OK(t, c.SetLimits(Limits{Total: 1}))
		check.Must(c.Verify(background, VerifyOptions{}))
		check.Equal(t, "warnings", len(log.Lines()), 0)
		check.OK(t, c.Close())
	})
	c = openOn(t, vfs.OS, dir, quiet)
	check.Equal(t, "orphans that only root can delete", check.Must(c.Verify(background, VerifyOptions{})).Orphans, 1)
	wantConsistent(t, c)
	check.OK(t, c.Close())

	// The owner opens the cache to a guest, who has the usual umask and starts a bucket.
	syscall.Umask(0o022)
	check.OK(t, exec.Command("chmod", "-R", "a+rwX", dir).Run())
	as(stranger, func() {
		c := openOn(t, vfs.OS, dir, quiet)
		update(t, c, func(tx *catalog.Tx) { tx.Files.SkipTo(blobs.BucketSize) })
		put(t, c, "the guest's", "5")
		check.OK(t, c.Close())
	})
	as(owner, func() {
		c := openOn(t, vfs.OS, dir, quiet)
		put(t, c, "a", "6")
		wantConsistent(t, c)
	})
}

func TestHitsWithoutLeasesLeaveDescriptorsOver(t *testing.T) {
	c := newCache(t, Limits{})
	put(t, c, "a", "1")
	check.OK(t, c.Close())
	proctest.Run(t, "few descriptors", c.dir)
}

func fewDescriptorsScenario(t tester, args []string) {
	check.OK(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 64, Max: 64}))
	fsys := faultfs.New(args[0])
	makeReadOnly(fsys, args[0])
	c := openOn(t, fsys, args[0], quiet)
	for range 200 {
		check.Equal(t, "at Path", readFile(t, check.Must(hold(t, c, "a", nil).Path())), "1")
	}
}

func TestFolderThatIsAlsoReachedThroughFUSE(t *testing.T) {
	if _, err := exec.LookPath("bindfs"); err != nil {
		t.Skip("needs bindfs")
	}
	runWithMounts(t, "fuse", t.TempDir(), t.TempDir())
}

func fuseScenario(t tester, args []string) {
	direct, indirect := args[0], args[1]
	if out, err := exec.Command("bindfs", direct, indirect).CombinedOutput(); err != nil {
		fmt.Print(cannotMount, err, string(out))
		return
	}
	defer func() { _ = syscall.Unmount(indirect, syscall.MNT_DETACH) }() // which ends bindfs
	open := func(mount, name string) (*Cache, *warntest.Log) {
		log := new(warntest.Log)
		return openOn(t, vfs.OS, filepath.Join(mount, name), Options{Logger: log.Logger()}), log
	}
	wantTold := func(log *warntest.Log) {
		if lines := log.Lines(); len(lines) == 0 || !strings.Contains(lines[0], "cannot be shared") {
			t.Fatalf("got the warnings %q", lines)
		}
	}
	packed := SaveOptions{Storage: Compressed}

	// Direct use comes first. The other side is told at once, reads, and touches nothing.
	c, directLog := open(direct, "a")
	put(t, c, "packed", "1", packed)
	directPath := check.Must(hold(t, c, "packed", nil).Path())
	guest, log := open(indirect, "a")
	wantTold(log)
	guestPath := check.Must(hold(t, guest, "packed", nil).Path())
	_, err := guest.Save(background, "b", strings.NewReader("2"), SaveOptions{})
	check.Is(t, err, catalog.ErrNotShared)
	check.Equal(t, "built", check.Must(drain(guest.GetOrBuild(background, "b", SaveOptions{}, writing("2")))), "2")
	other, _ := open(direct, "a")
	check.Must(other.Verify(background, VerifyOptions{}))
	check.Equal(t, "at both paths", readFile(t, directPath)+readFile(t, guestPath), "11")
	check.OK(t, errors.Join(guest.Close(), other.Close(), c.Close()))
	check.Equal(t, "warnings", []int{len(directLog.Lines()), len(log.Lines())}, []int{0, 1})

	// Alone, FUSE works. A direct process takes over, says so, and gives no path other content.
	c, log = open(indirect, "b")
	put(t, c, "a", "old")
	wantContent(t, c, "a", nil, "old")
	put(t, c, "a", "new")
	path := check.Must(hold(t, c, "a", nil).Path())
	check.Equal(t, "warnings", len(log.Lines()), 0)
	other, log = open(direct, "b")
	for i := range 3 {
		put(t, other, strconv.Itoa(i), "other "+strconv.Itoa(i))
	}
	wantTold(log)
	if data, err := os.ReadFile(direct + strings.TrimPrefix(path, indirect)); err == nil {
		check.Equal(t, "at Path", string(data), "new")
	}
	_, _ = c.Close(), other.Close()
}
