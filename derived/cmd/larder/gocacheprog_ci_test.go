package main

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
)

// serveHeldPuts starts a store whose PUTs each send on arrived and then wait for release.
func serveHeldPuts(t *testing.T) (url string, arrived chan struct{}, release func()) {
	arrived, held := make(chan struct{}, 1000), make(chan struct{})
	release = sync.OnceFunc(func() { close(held) })
	url = serveStore(t, func(r *http.Request) bool {
		if r.Method == http.MethodPut {
			arrived <- struct{}{}
			<-held
		}
		return true
	})
	t.Cleanup(release)
	return url, arrived, release
}

// startWithAnUpload returns a gocacheprog whose one upload has reached a store that holds it.
func startWithAnUpload(t *testing.T, flags ...string) (child *proctest.Child, process *os.Process, release func()) {
	url, arrived, release := serveHeldPuts(t)
	cmd := proctest.Command(t, "larder", append([]string{"gocacheprog", "-dir", t.TempDir(), "-remote", url, "-remote-timeout", "1h"}, flags...)...)
	child = proctest.StartCommand(t, cmd)
	child.Line()
	empty := sha256.Sum256(nil)
	check.OK(t, json.NewEncoder(child.Stdin).Encode(map[string]any{"ID": 1, "Command": "put", "ActionID": []byte("a"), "OutputID": empty[:]}))
	child.Line()
	<-arrived
	return child, cmd.Process, release
}

func sendClose(t *testing.T, child *proctest.Child) {
	check.Must(fmt.Fprintln(child.Stdin, `{"ID":2,"Command":"close"}`))
	check.Equal(t, "answer", child.Line(), `{"ID":2}`)
}

func TestAnInterruptEndsTheWaitForUploads(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("cannot interrupt one process")
	}
	for _, signal := range []os.Signal{os.Interrupt, syscall.SIGQUIT} {
		child, process, _ := startWithAnUpload(t)
		sendClose(t, child)
		check.OK(t, process.Signal(signal))
		child.Wait() // for hours, if the signal were ignored
	}
}

func TestTheWaitForUploadsCanBeBounded(t *testing.T) {
	child, _, _ := startWithAnUpload(t, "-remote-wait", "1ms")
	sendClose(t, child)
	child.Wait()
}

func TestGoListIsNotHeldUpByUploads(t *testing.T) {
	m, s := newModule(t), newShell(t)
	url, _, release := serveHeldPuts(t)
	if _, log := m.cachedIn(s, "-remote", url, "-remote-timeout", "1h", "-summary").run("list", "-export", "./p3"); !strings.Contains(log, "still under way") {
		t.Errorf("said %q", log)
	}
	release()
	// Only a process that has finished its uploads and closed the cache has given up its session.
	for len(check.Must(os.ReadDir(filepath.Join(s.dir, "derived-v1", "tmp")))) > 0 {
		runtime.Gosched()
	}
	m.cachedIn(newShell(t), "-remote", url).compiles("")
}

func TestSummaryCountsABuild(t *testing.T) {
	m, url, warm := newModule(t), serveStore(t, func(*http.Request) bool { return true }), newShell(t)
	for _, tc := range []struct {
		cache shell
		url   string
		want  string
	}{
		{warm, serveStore(t, func(r *http.Request) bool { return r.Method != http.MethodPut }), `0 local hits, 0 remote hits, [1-9]\d* misses, 0B down, 0B up, [1-9]\d* uploads lost`},
		{warm, url, `[1-9]\d* local hits, 0 remote hits, \d+ misses, \S+ down, \S+KiB up, 0 uploads lost`},
		{newShell(t), url, `0 local hits, [1-9]\d* remote hits, \d+ misses, \S+KiB down, \S+ up, 0 uploads lost`},
	} {
		_, log := m.cachedIn(tc.cache, "-remote", tc.url, "-summary").run("build", "./p3")
		if !regexp.MustCompile(`(^|\n)larder: ` + tc.want + `\n$`).MatchString(log) {
			t.Errorf("said %q, want %q", log, tc.want)
		}
	}
}

func TestAGoCacheThatWasKeptAloneIsPointedOut(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("there is no link to tell by")
	}
	s := newShell(t)
	m := newModule(t).cachedIn(s)
	m.compiles(everything)
	check.OK(t, os.RemoveAll(s.dir))
	if _, log := m.run("build", "./p3"); !isOneLineOfText(log) || !strings.Contains(log, "keep "+word(s.dir)+" too") {
		t.Errorf("said %q", log)
	}
	m.compiles("")
}

// withProgram returns m with larder as its cache, and no folder named unless in flags.
func (m module) withProgram(env []string, flags ...string) module {
	args := proctest.Command(m, "larder", append([]string{"gocacheprog"}, flags...)...).Args
	m.env = slices.Concat(m.env, []string{"GOCACHEPROG=" + `"` + strings.Join(args, `" "`) + `"`, "GOCACHE=" + m.TempDir(), "LARDER_DIR="}, env)
	return m
}

func TestGoCacheStandsInForAHomeThatIsMissingOrCannotBeWritten(t *testing.T) {
	base := newModule(t)
	for _, home := range []string{"", filepath.Join(base.dir, "go.mod")} {
		m := base.withProgram([]string{"HOME=" + home, "XDG_CACHE_HOME=", "LocalAppData=" + home, "GOPATH=" + t.TempDir()})
		m.compiles(everything)
		m.compiles("")
	}
}

func TestARelativeFolderIsOneForTheModuleAndIsPointedOut(t *testing.T) {
	m := newModule(t).withProgram(nil, "-dir", ".cache")
	for _, tc := range []struct {
		args  []string
		lines int
	}{{[]string{"build", "-v", "./p3"}, 5}, {[]string{"-C", "p3", "build", "-v"}, 1}} {
		if _, log := m.run(tc.args...); strings.Count(log, "\n") != tc.lines || strings.Count(log, "give -dir an absolute path") != 1 {
			t.Errorf("go %q said %q", tc.args, log)
		}
	}
}
