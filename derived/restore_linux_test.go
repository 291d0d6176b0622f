package derived

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/internal/vfs/faultfs"
)

// inPrivateMounts reports whether this is the copy of the test that runs as root in a mount
// namespace of its own. If it is not, it has run that copy.
func inPrivateMounts(t *testing.T) bool {
	const variable = "LARDER_TEST_PRIVATE_MOUNTS"
	if os.Getenv(variable) != "" {
		return true
	}
	cmd := exec.CommandContext(t.Context(), check.Must(os.Executable()), "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), variable+"=1", "GORACE=atexit_sleep_ms=0")
	proctest.UnshareMounts(t, cmd)
	out, err := cmd.CombinedOutput()
	switch {
	case err != nil:
		t.Fatalf("%v\n%s", err, out)
	case strings.Contains(string(out), "--- SKIP"):
		t.Skipf("%s", out)
	}
	return false
}

func mountAt(t *testing.T, dir, source, kind string, flags uintptr, options string) {
	t.Helper()
	if err := syscall.Mount(source, dir, kind, flags, options); err != nil {
		t.Skipf("cannot mount %s: %v", kind, err)
	}
	t.Cleanup(func() { check.OK(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
}

func mkdir(t *testing.T, elem ...string) string {
	path := filepath.Join(elem...)
	check.OK(t, os.MkdirAll(path, 0o755))
	return path
}

// fillWithStale gives dir entries that makeTree lacks, or has as another type.
func fillWithStale(t *testing.T, dir string) {
	for _, name := range []string{"stale", "bin/stale", "a/was a folder", "empty", "old/deep/file"} {
		writeFile(t, filepath.Join(dir, name), "stale", 0o644)
	}
}

// wantRestoredInPlace restores a tree twice, and checks that it is exact and leaves nothing beside it.
func wantRestoredInPlace(t *testing.T, target string) {
	t.Helper()
	source := makeTree(t, filepath.Join(workDir(t), "source"))
	h, siblings := holdFile(t, newCache(t, Limits{}), source, Complete), namesIn(t, filepath.Dir(target))
	var both sync.WaitGroup
	for range 2 {
		both.Go(func() {
			if err := h.Restore(background, target, RestoreOptions{KeepModTime: true}); err != nil {
				t.Error(err)
			}
		})
	}
	both.Wait()
	check.Equal(t, "tree", snapshot(t, target), snapshot(t, source))
	for _, name := range []string{"", "/bin", "/bin/tool"} {
		check.Equal(t, "time of "+name, timesUnder(t, target)[name], timesUnder(t, source)[name])
	}
	check.Equal(t, "siblings", len(namesIn(t, filepath.Dir(target))), len(siblings))
}

func TestAFolderThatCannotBeRenamedHasItsContentReplaced(t *testing.T) {
	if !inPrivateMounts(t) {
		return
	}
	for name, prepare := range map[string]func(t *testing.T, target string){
		"mount point": func(t *testing.T, target string) {
			mountAt(t, target, "tmpfs", "tmpfs", 0, "mode=755")
			fillWithStale(t, target)
		},
		"bind mount": func(t *testing.T, target string) {
			mountAt(t, target, mkdir(t, workDir(t), "volume"), "", syscall.MS_BIND, "")
			fillWithStale(t, target)
		},
		"mounts beneath": func(t *testing.T, target string) {
			mountAt(t, mkdir(t, target, "bin"), "tmpfs", "tmpfs", 0, "mode=755")
			file := writeFile(t, filepath.Join(target, "a b"), "", 0o644)
			mountAt(t, file, writeFile(t, filepath.Join(t.TempDir(), "file"), "stale", 0o644), "", syscall.MS_BIND, "")
			fillWithStale(t, target)
		},
		"volume in a read-only file system": func(t *testing.T, target string) {
			parent := filepath.Dir(target)
			mountAt(t, parent, parent, "", syscall.MS_BIND, "")
			check.OK(t, syscall.Mount("", parent, "", syscall.MS_REMOUNT|syscall.MS_BIND|syscall.MS_RDONLY, ""))
			mountAt(t, target, "tmpfs", "tmpfs", 0, "mode=755")
		},
		"lower layer": func(t *testing.T, target string) {
			layers := t.TempDir()
			mountAt(t, layers, "tmpfs", "tmpfs", 0, "")
			fillWithStale(t, mkdir(t, layers, "lower", filepath.Base(target)))
			options := fmt.Sprintf("lowerdir=%s/lower,upperdir=%s,workdir=%s,redirect_dir=off", layers, mkdir(t, layers, "upper"), mkdir(t, layers, "work"))
			mountAt(t, filepath.Dir(target), "overlay", "overlay", 0, options)
		},
	} {
		t.Run(name, func(t *testing.T) {
			target := mkdir(t, t.TempDir(), "parent", "the target")
			prepare(t, target)
			wantRestoredInPlace(t, target)
		})
	}
}

func TestWhatIsMountedInAFolderIsNoPartOfIt(t *testing.T) {
	if !inPrivateMounts(t) {
		return
	}
	source, target, host := t.TempDir(), t.TempDir(), t.TempDir()
	writeFile(t, filepath.Join(source, "same"), "same", 0o644)
	mountAt(t, target, "tmpfs", "tmpfs", 0, "mode=755")
	writeFile(t, filepath.Join(target, "lost+found", "rescued"), "", 0o644)
	writeFile(t, filepath.Join(target, "old", "stale"), "", 0o644)
	data, same := writeFile(t, filepath.Join(host, "data"), "data", 0o644), writeFile(t, filepath.Join(target, "same"), "same", 0o644)
	mountAt(t, mkdir(t, target, "old", "volume"), host, "", syscall.MS_BIND, "")
	mountAt(t, same, same, "", syscall.MS_BIND, "")
	check.OK(t, syscall.Mount("", same, "", syscall.MS_REMOUNT|syscall.MS_BIND|syscall.MS_RDONLY, ""))

	check.OK(t, holdFile(t, newCache(t, Limits{}), source, Complete).Restore(background, target, RestoreOptions{}))
	check.Equal(t, "the host's file", readFile(t, data), "data")
	check.Equal(t, "beside the mount", namesIn(t, filepath.Join(target, "old")), []string{"volume"})
	check.Equal(t, "lost+found", namesIn(t, filepath.Join(target, "lost+found")), []string{"rescued"})
}

func TestASharedFolderKeepsItsOwnerAndGroup(t *testing.T) {
	source, target := t.TempDir(), mkdir(t, t.TempDir(), "dist")
	writeFile(t, filepath.Join(source, "sub", "file"), "", 0o644)
	if err := os.Chown(target, 1234, 100); err != nil {
		t.Skipf("needs root: %v", err)
	}
	check.OK(t, os.Chmod(target, 0o775|fs.ModeSetgid))
	check.OK(t, holdFile(t, newCache(t, Limits{}), source, Complete).Restore(background, target, RestoreOptions{}))
	var root, file syscall.Stat_t
	check.OK(t, syscall.Stat(target, &root))
	check.OK(t, syscall.Stat(filepath.Join(target, "sub", "file"), &file))
	check.Equal(t, "owner, groups and setgid", []uint32{root.Uid, root.Gid, file.Gid, root.Mode & syscall.S_ISGID}, []uint32{1234, 100, 100, syscall.S_ISGID})
}

func TestAFileWithAFalseSizeIsNotCalledChanged(t *testing.T) {
	_, err := newCache(t, Limits{}).SaveFile(background, "a", "/proc/version", SaveOptions{})
	check.Is(t, err, ErrInvalid)
}

func TestAMountedFileIsOverwritten(t *testing.T) {
	if !inPrivateMounts(t) {
		return
	}
	c, dir := newCache(t, Limits{}), t.TempDir()
	host := writeFile(t, filepath.Join(t.TempDir(), "host"), "the old content", 0o644)
	target := writeFile(t, filepath.Join(dir, "target"), "", 0o644)
	mountAt(t, target, host, "", syscall.MS_BIND, "")
	put(t, c, "a", "new")
	check.OK(t, hold(t, c, "a", nil).Restore(background, target, RestoreOptions{}))
	check.Equal(t, "content", readFile(t, host), "new")
	check.Equal(t, "names", namesIn(t, dir), []string{"target"})
}

func TestAParentThatCannotBeWrittenIsNoObstacle(t *testing.T) {
	if os.Geteuid() == 0 {
		if !inPrivateMounts(t) {
			return
		}
		const nobody = 65534
		t.Setenv("TMPDIR", "/tmp")
		check.OK(t, syscall.Setuid(nobody))
	}
	parent := mkdir(t, workDir(t), "parent")
	target, file := mkdir(t, parent, "target"), writeFile(t, filepath.Join(parent, "file"), "the old content", 0o644)
	fillWithStale(t, target)
	check.OK(t, os.Chmod(parent, 0o555))
	volume := workDir(t)
	check.OK(t, os.Mkdir(filepath.Join(volume, "lost+found"), 0))
	check.Must(newCache(t, Limits{}).SaveFile(background, "volume", volume, SaveOptions{}))
	wantRestoredInPlace(t, target)

	c := newCache(t, Limits{})
	put(t, c, "a", "new")
	h := hold(t, c, "a", nil)
	check.OK(t, os.Chmod(file, 0o444))
	check.OK(t, h.Restore(background, file, RestoreOptions{}))
	check.Equal(t, "content", readFile(t, file), "new")
	check.Is(t, h.Restore(background, filepath.Join(parent, "absent"), RestoreOptions{}), fs.ErrPermission)
}

func TestAPipeIsWrittenTo(t *testing.T) {
	c, dir, data := newCache(t, Limits{}), t.TempDir(), noise(1, 200_000)
	pipe, link := filepath.Join(dir, "pipe"), filepath.Join(dir, "link")
	check.OK(t, syscall.Mkfifo(pipe, 0o600))
	check.OK(t, os.Symlink("pipe", link))
	put(t, c, "file", data)
	file := hold(t, c, "file", nil)
	folder := holdFile(t, c, filepath.Dir(writeFile(t, filepath.Join(t.TempDir(), "a"), data, 0o644)), Compressed)
	for _, h := range []*Handle{file, folder} {
		want := string(check.Must(io.ReadAll(h)))
		for _, path := range []string{pipe, link} {
			got := make(chan []byte)
			go func() { got <- check.Must(os.ReadFile(pipe)) }()
			check.OK(t, h.Restore(background, path, RestoreOptions{}))
			check.Equal(t, "what came through", string(<-got), want)
			check.Equal(t, "mode", check.Must(os.Stat(path)).Mode(), fs.ModeNamedPipe|0o600)
		}
	}

	// A reader that stops reading does not hold the call beyond its context.
	ctx, cancel := context.WithCancel(background)
	reader := check.Must(os.OpenFile(pipe, os.O_RDWR, 0))
	defer func() { check.OK(t, reader.Close()) }()
	go func() {
		defer cancel()
		check.Must(reader.Read(make([]byte, 1)))
	}()
	check.Is(t, file.Restore(ctx, pipe, RestoreOptions{}), context.Canceled)
}

func TestADeviceIsWrittenTo(t *testing.T) {
	c, dir := newCache(t, Limits{}), t.TempDir()
	put(t, c, "a", "content")
	// These are nodes of the test's own, for the drivers that take everything and nothing.
	for minor, want := range map[int]error{3: nil, 7: syscall.ENOSPC} {
		node := filepath.Join(dir, fmt.Sprint(minor))
		if err := syscall.Mknod(node, syscall.S_IFCHR|0o600, 1<<8|minor); err != nil {
			t.Skipf("cannot make a device: %v", err)
		}
		f, err := os.Open(node)
		if err != nil {
			t.Skipf("cannot open a device: %v", err)
		}
		check.OK(t, f.Close())
		check.Is(t, hold(t, c, "a", nil).Restore(background, node, RestoreOptions{}), want)
		check.Equal(t, "mode", check.Must(os.Lstat(node)).Mode(), fs.ModeDevice|fs.ModeCharDevice|0o600)
	}
}

// So is /dev/stdout, when the output goes to a file.
func TestALinkToADescriptorIsWrittenTo(t *testing.T) {
	c, dir := newCache(t, Limits{}), t.TempDir()
	put(t, c, "a", "second")
	log, link := check.Must(os.Create(filepath.Join(dir, "log"))), filepath.Join(dir, "stdout")
	defer func() { check.OK(t, log.Close()) }()
	check.Must(log.WriteString("first, "))
	check.OK(t, os.Symlink(fmt.Sprint("/proc/self/fd/", log.Fd()), link))
	check.OK(t, hold(t, c, "a", nil).Restore(background, link, RestoreOptions{}))
	check.Equal(t, "log", readFile(t, log.Name()), "first, second")
	check.Must(os.Readlink(link))
}

// A child that is being forked has a copy of each descriptor until it calls exec. Here a second
// descriptor plays that part, for far longer than a call that did not wait for it would take.
func TestAProgramIsHandedOutOnlyOnceNobodyHasItOpenForWriting(t *testing.T) {
	const program = "#!/bin/sh\nexit\n"
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, filepath.Join(dir, "cache"), quiet)
	source := writeFile(t, filepath.Join(t.TempDir(), "tool"), program, 0o755)
	var held sync.Map // of inodes
	fsys.SetHook(func(_ faultfs.Op, path string) error {
		var st syscall.Stat_t
		if path == source || syscall.Stat(path, &st) != nil || st.Size != int64(len(program)) {
			return nil
		}
		if _, again := held.LoadOrStore(st.Ino, true); again {
			return nil
		}
		if writer, err := os.OpenFile(path, os.O_WRONLY, 0); err == nil {
			time.AfterFunc(100*time.Millisecond, func() { _ = writer.Close() })
		}
		return nil
	})
	run := func(how, path string) {
		if err := exec.Command(path).Run(); err != nil {
			t.Errorf("%s: %v", how, err)
		}
	}
	file := holdFile(t, c, source, Complete)
	run("Path", check.Must(file.Path()))
	check.OK(t, file.Restore(background, filepath.Join(dir, "copy"), RestoreOptions{}))
	run("a restored file", filepath.Join(dir, "copy"))
	folder := holdFile(t, c, filepath.Dir(source), Compressed)
	run("Path of a tree", filepath.Join(check.Must(folder.Path()), "tool"))
	check.OK(t, folder.Restore(background, filepath.Join(dir, "tree"), RestoreOptions{}))
	run("a restored tree", filepath.Join(dir, "tree", "tool"))
}

func TestAProgramCanBeRunAtOnceWhileOthersFork(t *testing.T) {
	c, dir := newCache(t, Limits{}), t.TempDir()
	build := func(id string, asTree bool) func(context.Context, string) error {
		return func(_ context.Context, path string) error {
			if asTree {
				path = filepath.Join(mkdir(t, path), "tool")
			}
			return os.WriteFile(path, []byte("#!/bin/sh\nexit\n"+id+strings.Repeat(" ", 100_000)), 0o755)
		}
	}
	var all sync.WaitGroup
	for worker := range 16 {
		all.Go(func() {
			for round := range effort(20, 6) {
				id, asTree := fmt.Sprint(worker, "-", round), worker%4 == 0
				h := check.Must(c.GetOrBuild(background, id, SaveOptions{Storage: Storage(worker % 2)}, build(id, asTree)))
				path := filepath.Join(dir, id)
				if round%2 == 0 {
					path = check.Must(h.Path())
				} else if err := h.Restore(background, path, RestoreOptions{}); err != nil {
					t.Error(err)
				}
				if asTree {
					path = filepath.Join(path, "tool")
				}
				if err := exec.Command(path).Run(); err != nil {
					t.Error(err)
				}
				_ = h.Close()
			}
		})
	}
	all.Wait()
}
