package main

import (
	"bufio"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/internal/race"
)

// In these tests the real go command builds while larder's folder is in trouble.

// A build runs the go command in a module, as some user.
type build struct {
	module
	user uint32 // zero for the test's own
}

// compiles is like that of a module, but lets larder warn.
func (b build) compiles(want string) {
	b.Helper()
	cmd := exec.CommandContext(b.Context(), "go", "build", "-v", "./p3")
	cmd.Dir, cmd.Env = b.dir, b.env
	if b.user != 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: b.user, Gid: b.user}}
	}
	out, err := cmd.CombinedOutput()
	var compiled []string
	for line := range strings.Lines(string(out)) {
		if strings.HasPrefix(line, "m/") {
			compiled = append(compiled, strings.TrimSpace(line))
		}
	}
	if err != nil || strings.Join(compiled, " ") != want {
		b.Fatalf("go build: %v, want it to compile %q:\n%s", err, want, out)
	}
}

// goesOn demands hits from a warm cache, more than once, and then that a change gets built.
func (b build) goesOn() {
	b.Helper()
	b.compiles("")
	b.compiles("")
	b.write("p3/more.go", "package p3\n")
	b.compiles("m/p3")
}

// mounted runs mount in a namespace of its own, and returns a path that leads to the mount from here.
func mounted(t *testing.T, args ...string) string {
	point := t.TempDir()
	cmd := exec.CommandContext(t.Context(), "sh", append([]string{"-c", `mount "$@" 2>&1 && echo mounted && read end`, "sh"}, append(args, point)...)...)
	proctest.UnshareMounts(t, cmd)
	if line := proctest.StartCommand(t, cmd).Line(); line != "mounted" {
		t.Skip("cannot mount:", line)
	}
	return fmt.Sprintf("/proc/%d/root%s", cmd.Process.Pid, point)
}

// fillDisk uses up the file system of dir, down to the last small file.
func fillDisk(dir string) {
	for size := int64(16 << 20); size >= 512; size /= 2 {
		for range 200 {
			f, err := os.CreateTemp(dir, "ballast")
			if err != nil || errors.Join(syscall.Fallocate(int(f.Fd()), 0, 0, size), f.Close()) != nil {
				break
			}
		}
	}
}

func TestGoBuildsOnAFullDiskWhichRmThenFrees(t *testing.T) {
	for kind, size := range map[string]int64{"tmpfs": 0, "xfs": 320 << 20, "btrfs": 128 << 20} {
		t.Run(kind, func(t *testing.T) {
			if race.Enabled && size > 0 {
				t.Skip("is slow, and runs without the race detector")
			}
			m, args := newModule(t), []string{"-t", "tmpfs", "-o", "size=4m", "tmpfs"}
			if size > 0 {
				image := filepath.Join(t.TempDir(), "image")
				check.OK(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, size)))
				if out, err := exec.Command("mkfs."+kind, image).CombinedOutput(); err != nil {
					t.Skipf("cannot make the file system: %v %s", err, out)
				}
				args = []string{"-o", "loop", image}
			}
			disk := mounted(t, args...)
			s := shell{t, filepath.Join(disk, "cache")}
			b := build{module: m.cachedIn(s)}
			b.compiles(everything)
			for _, name := range []string{"x", "y"} { // one for a put to evict, and one for rm
				s.pipe(strings.Repeat(name, 1<<20), exitOK, "save", name, "-")
			}
			check.OK(t, exec.Command("sync", "-f", disk).Run())

			fillDisk(disk)
			b.goesOn()
			fillDisk(disk)
			s.exits(exitOK, "rm", "-all")
			check.Equal(t, "objects", s.stats()["objects"], 0)
			check.Equal(t, "files of content", len(check.Must(filepath.Glob(filepath.Join(s.dir, "*", "blobs", "*", "*", "*")))), 0)
		})
	}
}

func TestGoBuildsFromAReadOnlyMount(t *testing.T) {
	m, s := newModule(t), newShell(t)
	m.cachedIn(s).compiles(everything)
	build{module: m.cachedIn(shell{t, mounted(t, "-o", "bind,ro", s.dir)})}.goesOn()
}

func TestGoBuildsWithACacheThatCannotBeOpened(t *testing.T) {
	m := newModule(t)
	b := build{module: m.cachedIn(shell{t, filepath.Join(m.dir, "go.mod", "cache")})}
	b.compiles(everything)
}

func TestGoBuildsForTheOwnerAfterRootAndForAStranger(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	const owner, stranger = 61001, 61002
	m, open := newModule(t), t.TempDir()
	check.OK(t, errors.Join(os.Chmod(filepath.Dir(open), 0o755), os.Chmod(open, 0o777|os.ModeSticky)))
	program := filepath.Join(open, "larder")
	check.OK(t, os.WriteFile(program, []byte(readFile(t, check.Must(os.Executable()))), 0o755))
	as := func(user uint32) build {
		home := filepath.Join(open, fmt.Sprint(user))
		b := build{m, user}
		b.env = append(m.env[:len(m.env):len(m.env)], "HOME="+home, "GOPATH="+home, "GOCACHE="+home, "TMPDIR="+open,
			fmt.Sprintf("GOCACHEPROG=%q gocacheprog -dir %q", program, filepath.Join(open, "cache")))
		return b
	}
	probe := exec.Command("go", "version")
	probe.Dir, probe.Env = m.dir, as(owner).env
	probe.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: owner, Gid: owner}}
	if err := probe.Run(); err != nil {
		t.Skip("other users cannot run the go command here:", err)
	}

	as(owner).compiles(everything)
	as(stranger).goesOn() // who can only read
	as(0).compiles("m/p3")
	as(owner).compiles("")
	m.write("p3/most.go", "package p3\n")
	as(owner).compiles("m/p3")
	as(owner).compiles("")
}

func TestGoBuildsBesideAStoppedProcess(t *testing.T) {
	m, s := newModule(t), newShell(t)
	b := build{module: m.cachedIn(s)}
	b.compiles(everything)

	// Another larder takes puts without end, and is stopped at a moment when it has the lock.
	cmd := proctest.Command(t, "larder", "gocacheprog", "-dir", s.dir)
	cmd.Stdin = endlessPuts(t)
	check.OK(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's context has killed it by now
	lock := check.Must(os.Open(filepath.Join(s.dir, "derived-v1", "index", "lock")))
	defer func() { _ = lock.Close() }()
	isHeld := func() bool {
		defer func() { _ = syscall.Flock(int(lock.Fd()), syscall.LOCK_UN) }()
		return syscall.Flock(int(lock.Fd()), syscall.LOCK_SH|syscall.LOCK_NB) != nil
	}
	for stopped := false; !stopped; {
		check.OK(t, cmd.Process.Signal(syscall.SIGCONT))
		if isHeld() {
			check.OK(t, cmd.Process.Signal(syscall.SIGSTOP))
			check.Must(syscall.Wait4(cmd.Process.Pid, nil, syscall.WUNTRACED, nil))
			stopped = isHeld()
		}
	}
	b.goesOn()
}

// endlessPuts returns requests to put empty outputs, until the test ends.
func endlessPuts(t *testing.T) io.Reader {
	r, w, err := os.Pipe()
	check.OK(t, err)
	t.Cleanup(func() { _ = r.Close() })
	go func() {
		defer func() { _ = w.Close() }()
		out, empty := bufio.NewWriter(w), sha256.Sum256(nil)
		for id, err := 1, error(nil); err == nil; id++ {
			_, err = fmt.Fprintf(out, `{"ID":%d,"Command":"put","ActionID":"%08d","OutputID":"%s"}`+"\n", id, id, base64.StdEncoding.EncodeToString(empty[:]))
		}
	}()
	return r
}
