//go:build unix

package main

import (
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/internal/remotetest"
)

func TestAHitRestoresTheOutputsAndReplaysTheText(t *testing.T) {
	files := map[string]string{"src/a": "1"}
	p := newProject(t, files)
	const run = `larder run gen -in . -out bin/deep/app -out dist -out dist/inner -out lib.so -- tool '
		mkdir -p bin/deep dist/inner; cp src/a bin/deep/app; chmod 755 bin/deep/app; echo 2 >dist/inner/b; ln -s dist lib.so
		echo out; echo err >&2; printf "\0more"'`
	want := result{0, "out\n\x00more", "err\n"}
	check.Equal(t, "the run", p.sh(1, run), want)
	for _, q := range []project{p, p.checkout(files)} {
		check.Equal(t, "the hit", q.hit(run), want)
		got := q.hit(`test -x bin/deep/app && cat bin/deep/app dist/inner/b && ls -A . dist && readlink lib.so`).out
		check.Equal(t, "outputs", strings.Fields(got), strings.Fields("12 .: bin dist lib.so src dist: inner dist"))
	}
	p.wantText(p.hit("larder stats").out, "hits            2\nmisses          1\nhit-rate        66.7%")

	p.wantText(p.hit("larder ls gen").out, "run/gen/")
	p.hit("larder rm gen && rm lib.so")
	p.miss(run)
}

func TestAllThatIsInTheKeyCausesAMissAndIsExplained(t *testing.T) {
	p := newProject(t, map[string]string{"src/a.c": "1", "src/sub/b.c": "2", "src/notes": "", "inc/.hidden": "", "[id].tsx": ""})
	const run = `larder run x -explain -in 'src/**/*.c' -in inc -in '[id].tsx' -env CC -attr v=$V -- tool : $ARGS`
	p.wantText(p.miss(run).err, "first run")
	p.hit(`touch src/a.c; echo >src/notes; OTHER=1 ` + run)
	p.hit(`larder run x -attr v= -env CC -in "$PWD/inc/" -in ./src/a.c -in '*.tsx' -in 'src/{a,sub/b}.c' -- tool :`)
	for _, step := range []struct{ change, reason string }{
		{"echo 3 >src/sub/b.c;", `the input "src/sub/b.c" changed`},
		{"chmod +x src/a.c;", `the input "src/a.c" changed`},
		{"test -f src/c.c || mv src/a.c src/c.c;", `the input "src/a.c" is gone`},
		{"echo >inc/.hidden;", `the input "inc/.hidden" changed`},
		{"mkdir -p inc/empty;", `the input "inc/empty" is new`},
		{"echo >'[id].tsx';", `the input "[id].tsx" changed`},
		{"export CC=;", `the variable "CC" changed`},
		{"export CC=secret;", `the variable "CC" changed`},
		{"V=2;", `the attribute "v" was "" and is now "2"`},
		{"ARGS=-O1;", `argument 2, "-O1", is new`},
		{"ARGS=-O2;", `argument 2 was "-O1" and is now "-O2"`},
	} {
		said := p.miss(step.change + run).err
		p.wantText(said, step.reason)
		if strings.Contains(said, "secret") || strings.Contains(said, "notes") {
			t.Errorf("it said %s", said)
		}
	}
	p.install("tool", ": version 2")
	p.wantText(p.miss(run).err, `the executable "tool" changed`)
	p.wantText(p.sh(1, "larder rm -all;"+run).err, "no longer in the cache")
}

func TestADozenConfigurationsAllStay(t *testing.T) {
	p := newProject(t, nil)
	matrix := numbered("larder run a -out a -- tool 'echo %d >a';", 12) + numbered("echo %d >config; larder run b -in config -- tool;", 12)
	p.sh(24, matrix)
	p.hit(matrix)
}

func TestTheDepfileAddsInputs(t *testing.T) {
	files := map[string]string{"main.c": "", "a b.h": "1", "other.h": "1", "list": "a\\ b.h"}
	p := newProject(t, files)
	const run = `larder run main.o -explain -in main.c -depfile main.d -out main.o -- tool '
		echo "main.o: main.c $(cat list) main.o" >main.d; cat *.h >main.o'`
	p.miss(run)
	p.write("other.h", "unused")
	p.hit("rm main.[od];" + run)
	check.Equal(t, "depfile", p.read("main.d"), "main.o: main.c a\\ b.h main.o\n")

	p.write("a b.h", "2")
	p.wantText(p.miss(run).err, `the input "a b.h" changed`)
	p.write("list", "other.h")
	p.miss("rm -f 'a b.h';" + run)
	p.write("other.h", "3")
	p.miss(run)

	q := p.checkout(files)
	q.hit(run)
	check.Equal(t, "the first output", q.read("main.o"), "11")
}

func TestAbsolutePathsInADepfileFollowTheCheckout(t *testing.T) {
	files := map[string]string{".git": "", "inc/a.h": "1", "build/b.h": ""}
	p := newProject(t, files)
	const run = `cd build; larder run x -depfile d -out o -- tool 'echo "o: $(dirname "$PWD")/inc/a.h $PWD/b.h" >d; cat ../inc/a.h >o'`
	p.miss(run)
	q := p.checkout(files)
	q.hit(run)
	check.Equal(t, "depfile", q.read("build/d"), fmt.Sprintf("o: %s/inc/a.h %[1]s/build/b.h\n", q.dir))
	q.write("inc/a.h", "2")
	q.miss(run)

	// A command that is told one checkout's path reads that one's files, wherever it runs.
	told := `larder run x -depfile d -- tool 'echo "o: ` + p.dir + `/inc/a.h" >d'`
	p.miss(told)
	p.write("inc/a.h", "3")
	p.checkout(files).miss(told)
}

func TestAPathIntoTheCheckoutHoldsElsewhereUnlessItLeavesATrace(t *testing.T) {
	files := map[string]string{"inc/a.h": "1"}
	p := newProject(t, files)
	q := p.checkout(files)
	const run = `INC=$PWD/inc larder run x -env INC -depfile d -out o -- tool 'echo "o: $2/a.h" >d; cat "$2/a.h" >o' "$PWD/inc"`
	p.miss(run)
	q.hit(run)
	q.write("inc/a.h", "2")
	q.miss(run)
	check.Equal(t, "output", q.read("o"), "2")

	for _, trace := range []string{
		`-out o -- tool 'echo "$2" >o' "$PWD"`, `-- tool 'echo "$2" >&2' "-I$PWD/inc"`, `-out dir -- tool 'mkdir -p dir; ln -sf "$PWD/inc/a.h" dir/a.h'`,
	} {
		p.miss("larder run x " + trace)
		q.miss("larder run x " + trace)
	}
}

func TestANeighbourWithALongerNameIsNotTheCheckout(t *testing.T) {
	p := newProject(t, map[string]string{"w/a.h": "1", "other/a.h": "2"})
	run := `larder run x -depfile d -out o -- tool 'echo "o: $PWD/a.h" >d; cat a.h >o' -I` + p.dir + "/w-deps"
	p.miss("cd w;" + run)
	p.miss("cd other;" + run)
	check.Equal(t, "output", p.read("other/o"), "2")
}

func TestADepfileBringsTheCompilersSearchPathIntoTheKey(t *testing.T) {
	p := newProject(t, map[string]string{"v1/a.h": "1", "v2/a.h": "2"})
	for _, dir := range []string{"v1", "v2"} {
		p.miss("CPATH=" + dir + ` larder run x -depfile d -- tool 'echo "o: $CPATH/a.h" >d'`)
	}
}

func TestWhatACompilerLeavesOutOfItsDepfileCounts(t *testing.T) {
	p := newProject(t, map[string]string{"src/m.c": "", "src/v.h.gch": "", "inc/w.h.gch": "", "flags": "", "v1/v.h": "", "v2/v.h": ""})
	const run = `larder run x -depfile d -- tool 'echo "o: src/m.c v1/v.h" >d' -Iinc -isystem current @flags`
	p.miss("test -L current || ln -s v1 current;" + run)
	for _, change := range []string{"echo >src/v.h.gch", "echo >inc/w.h.gch", "echo -O2 >flags", "ln -sfn v2 current"} {
		p.hit(change)
		p.miss(run)
	}
}

func TestExplainPrefersTheLastRunInThisFolder(t *testing.T) {
	p := newProject(t, map[string]string{"a": "1", "b": "1"})
	const run = "larder run x -explain -in a -in b -- tool"
	p.miss(run)
	p.wantText(p.checkout(map[string]string{"a": "2", "b": "1"}).miss(run).err, `"a" changed`)
	p.write("b", "2")
	check.Equal(t, "reasons", p.miss(run).err, "larder: x: miss: the input \"b\" changed\n")
}

func TestWhatCannotBeTrustedIsNotCached(t *testing.T) {
	p := newProject(t, map[string]string{"src/a": "1", "old.d": "x: src/a", "h": ""})
	for script, why := range map[string]string{
		`-in src -- tool 'echo >>src/a'`:                           `"src/a" changed while`,
		`-in src -- tool 'cp -p src/a a; echo >src/a; mv a src/a'`: `"src/a" changed while`,
		`-in src -- tool 'mktemp src/new.XXXXXX'`:                  `"src/new.`,
		`-depfile d -- tool 'echo "x: h" >d; echo >>h'`:            `"h" changed while`,
		`-depfile d -- tool 'echo "x: gone" >d'`:                   "an input in the depfile",
		`-depfile d -- tool 'echo nonsense >d'`:                    "line 1 is not a rule",
		`-depfile old.d -- tool`:                                   "did not write the depfile",
		`-- tool : /dev/fd/63`:                                     "names an open descriptor",
		`-out absent -- tool`:                                      "did not create the output",
	} {
		p.uncached("larder run x "+script, why)
	}
	p.uncached(`test -p pipe || mkfifo pipe; larder run x -in pipe -- tool`, "is a pipe")
	p.miss(`larder run x -in . -- tool`) // in a folder it only counts as being there
}

func TestASlowWriterIsNotTakenForAnEmptyInput(t *testing.T) {
	p := newProject(t, nil)
	const run = `exec larder run x -- tool 'echo started; read line; echo "got $line"'`
	p.miss(run)
	for _, text := range []string{"one", "two"} {
		child := proctest.StartCommand(t, p.command(run+" 2>&1"))
		check.Equal(t, "first line", child.Line(), "started")
		check.Must(io.WriteString(child.Stdin, text+"\n"))
		check.Equal(t, "second line", child.Line(), "got "+text)
		if runtime.GOOS == "linux" { // which sees the read while the pipe is still open
			p.wantText(child.Line(), "may have read from a pipe")
		}
		child.Wait()
	}
}

func TestStandardInputIsPassedOnAndNeverGivesAWrongHit(t *testing.T) {
	p := newProject(t, map[string]string{"a": "1", "b": "2"})
	const cat = "larder run x -- tool cat"
	p.miss(cat)
	for name, want := range map[string]string{"a": "1", "b": "2"} {
		check.Equal(t, "output", p.miss(cat+" <"+name).out, want)
	}
	// The pipe is full and closed before larder starts.
	piped := func(wantRan int, text, script string) string {
		t.Helper()
		r, w, err := os.Pipe()
		check.OK(t, err)
		check.Must(w.WriteString(text))
		check.OK(t, w.Close())
		// A child that another test is forking holds a copy of w until it execs.
		for fds := []unix.PollFd{{Fd: int32(r.Fd()), Events: unix.POLLIN}}; fds[0].Revents&unix.POLLHUP == 0; runtime.Gosched() {
			_, _ = unix.Poll(fds, 0) // an interrupted call is repeated
		}
		cmd, before := p.command(script), p.countRuns()
		cmd.Stdin = r
		out := check.Must(cmd.Output())
		check.OK(t, r.Close())
		check.Equal(t, "runs", p.countRuns()-before, wantRan)
		return string(out)
	}
	for _, text := range []string{"one", "two", "two"} {
		check.Equal(t, "output", piped(1, text, cat), text)
	}
	// A command that leaves the pipe alone is cached, and takes nothing from the loop around it.
	const loop = `while read -r name; do larder run "$name" -- tool "echo $name"; done`
	check.Equal(t, "output", piped(3, "a\nb\nc\n", loop), "a\nb\nc\n")
	check.Equal(t, "output", piped(0, "a\nb\nc\n", loop), "a\nb\nc\n")
}

func TestABusyPipeThatIsLeftAloneIsNoObstacle(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux shows who reads a pipe")
	}
	p := newProject(t, nil)
	p.miss("yes | larder run x -- tool")
	p.uncached("yes | larder run x -- tool 'read line'", "may have read from a pipe")
}

func TestAFailurePassesThroughAndIsNotCached(t *testing.T) {
	p := newProject(t, map[string]string{"plain": "", "script": "echo >>$RUNS; exit 9", "orphan": "#!/bin/sh\r\n"})
	p.hit("chmod +x script orphan")
	for _, step := range []struct {
		script      string
		status, ran int
		said        string
	}{
		{`larder run x -- tool 'echo why >&2; exit 7'`, 7, 1, "why\n"},
		{`larder run x -- tool 'echo why >&2; exit 7'`, 7, 1, "why\n"},
		{`larder run x -- ./script`, 9, 1, ""},
		{`larder run x -- no-such-tool`, 127, 0, "command not found"},
		{`larder run x -- ./orphan`, 127, 0, "interpreter is missing"},
		{`larder run x tool -c`, exitUsage, 0, `put "--" before`},
		{`larder run x -- ./plain`, 126, 0, "permission denied"},
		{`larder run x -in plain -in 'src/**/*.c' -- tool`, exitUsage, 0, `-in "src/**/*.c" matches nothing`},
		{`larder run x -in absent -dir plain -- tool`, exitUsage, 0, "matches nothing"},
		{`larder run x -in '[a' -- tool`, exitUsage, 0, "not closed"},
		{`larder run x -out . -- tool`, exitUsage, 0, "contains the working directory"},
	} {
		r, ran := p.try(step.script)
		if r.status != step.status || ran != step.ran || !strings.Contains(r.err, step.said) {
			t.Errorf("%s: %+v, and %d ran", step.script, r, ran)
		}
	}
}

func TestASignalThatKillsTheCommandKillsLarder(t *testing.T) {
	p := newProject(t, nil)
	for _, s := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL, syscall.SIGUSR1, syscall.SIGSEGV, syscall.SIGPIPE} {
		cmd := p.command(fmt.Sprintf(`ulimit -c 0; exec larder run x -- tool 'kill -%d $$'`, s))
		out, _ := cmd.CombinedOutput()
		if wait := cmd.ProcessState.Sys().(syscall.WaitStatus); wait.Signal() != s || len(out) > 0 {
			t.Errorf("%v: %v, %s", s, cmd.ProcessState, out)
		}
	}
}

func TestOutputIsLiveAndSignalsReachTheCommand(t *testing.T) {
	p := newProject(t, nil)
	for range 2 {
		cmd := p.command(`exec larder run x -- tool 'trap "echo caught; exit" TERM; echo ready; while :; do sleep 0.01; done'`)
		child := proctest.StartCommand(t, cmd)
		check.Equal(t, "first line", child.Line(), "ready")
		check.OK(t, cmd.Process.Signal(syscall.SIGTERM))
		check.Equal(t, "the rest", child.Line(), "caught")
		_ = child.Kill()
	}
	check.Equal(t, "runs", p.countRuns(), 2)
}

func TestAnInterruptEndsARestore(t *testing.T) {
	p := newProject(t, nil)
	const run = `exec larder run x -out o -- tool 'seq 500000 >o'`
	p.sh(1, run)
	p.hit("rm o; mkfifo o")
	cmd := p.command(run)
	check.OK(t, cmd.Start())
	// This returns once the restore has opened the pipe, which it then fills.
	pipe := check.Must(os.Open(filepath.Join(p.dir, "o")))
	defer func() { check.OK(t, pipe.Close()) }()
	check.OK(t, cmd.Process.Signal(syscall.SIGTERM))
	_ = cmd.Wait()
	check.Equal(t, "signal", cmd.ProcessState.Sys().(syscall.WaitStatus).Signal(), syscall.SIGTERM)
	check.Equal(t, "runs", p.countRuns(), 1)
}

func TestAServerThatTheCommandLeavesDoesNotHoldLarder(t *testing.T) {
	p := newProject(t, nil)
	r := p.sh(1, `mkfifo stop; larder run x -- tool 'echo started; cat stop &'; : >stop`)
	p.wantText(r.out+r.err, "started", "left a process running")
}

func TestLongOutputIsReplayedWhole(t *testing.T) {
	p := newProject(t, nil)
	const run = `larder run x -- tool 'seq 900000' | cksum`
	want := p.hit("seq 900000 | cksum").out
	check.Equal(t, "the run", p.sh(1, run).out, want)
	check.Equal(t, "the hit", p.hit(run).out, want)
}

func TestCallersAtTheSameTimeRunItOnce(t *testing.T) {
	p := newProject(t, nil)
	const run = `larder run x -depfile d -out o -- tool 'echo "o: h" >d; cat h >o; echo done'`
	var callers sync.WaitGroup
	for range 6 {
		q := p.checkout(map[string]string{"h": "1"})
		callers.Go(func() {
			if out, err := q.command(run + "&& cat o").Output(); err != nil || string(out) != "done\n1" {
				t.Errorf("%v: %s", err, out)
			}
		})
	}
	callers.Wait()
	check.Equal(t, "runs", p.countRuns(), 1)
}

func TestCallersInOneFolderDoNotTakeEachOthersOutputsForInputs(t *testing.T) {
	p := newProject(t, map[string]string{"a": "1"})
	const run = `exec larder run x -in . -out o -- tool 'echo half >o; echo started; while test ! -e "$RUNS.go"; do sleep 0.01; done; cat a >o' </dev/null`
	first := proctest.StartCommand(t, p.command(run))
	first.Line()
	second := proctest.StartCommand(t, p.command(run))
	writeFile(t, p.runs+".go", "")
	first.Wait()
	second.Wait()
	check.Equal(t, "runs", p.countRuns(), 1)
}

func TestAWaiterTakesOverFromAKilledRun(t *testing.T) {
	p := newProject(t, nil)
	const run = `exec larder run x -- tool 'echo started; test "$QUICK" || read line'`
	first := proctest.StartCommand(t, p.command(run))
	first.Line()
	second := proctest.StartCommand(t, p.command("QUICK=1 "+run+" </dev/null"))
	first.Kill()
	check.Equal(t, "output", second.Wait(), "started\n")
	p.hit(run)
}

func TestTroubleWithTheCacheNeverFailsTheCommand(t *testing.T) {
	p := newProject(t, map[string]string{"file": "", "a": strings.Repeat("content ", 100)})
	const run = ` larder run x -in a -out b -- tool 'cp a b; echo text'`
	p.uncached("LARDER_DIR=file"+run, "cannot use the cache")
	p.uncached("LARDER_DIR= HOME= XDG_CACHE_HOME= GOCACHE="+run, "cannot use the cache")
	p.uncached("export LARDER_DIR=small; larder limits -bytes 10;"+run, "not cached")
	p.miss("export LARDER_DIR=taken; mkdir -p taken; : >taken/run;" + run)

	p.miss(run)
	for _, blob := range check.Must(filepath.Glob(p.cache + "/*/blobs/*/*/*")) {
		check.OK(t, os.Chmod(blob, 0o666))
		writeFile(t, blob, strings.Replace(readFile(t, blob), "content", "CONTENT", 1))
	}
	check.Equal(t, "output", p.miss("rm b;"+run).out, "text\n")
	check.Equal(t, "content", p.read("b"), p.read("a"))
}

// withRemote returns p with an empty store on the loopback interface at $REMOTE.
func (p project) withRemote() project {
	server := httptest.NewServer(new(remotetest.Store))
	p.Cleanup(server.Close)
	p.env = append(p.env, "REMOTE="+server.URL)
	return p
}

// machine returns another checkout with a cache of its own.
func (p project) machine(files map[string]string) project {
	p.cache = p.TempDir()
	return p.checkout(files)
}

func TestAnotherMachineHitsThroughTheRemote(t *testing.T) {
	files := map[string]string{"list": "a", "a": "1", "b": "2"}
	p := newProject(t, files).withRemote()
	q := p.machine(files)
	const run = `larder run x -remote "$REMOTE" -depfile d -out o -- tool 'echo "o: list $(cat list)" >d; cat $(cat list) >o'`
	// The second step is one for which q has an older list of its own.
	for _, name := range []string{"a", "b"} {
		p.write("list", name)
		q.write("list", name)
		p.sh(1, run)
		q.hit(run)
		check.Equal(t, "output", q.read("o"), files[name])
	}
	p.wantText(p.hit("larder stats").out, "hits            0\nmisses          2\nhit-rate        0.0%\n")
	q.wantText(q.hit("larder stats").out, "misses          2\nhit-rate        0.0% here, 100.0% with the remote")
}

func TestAManifestOfAMachineThatOnlyReadsDoesNotHideTheRemotes(t *testing.T) {
	files := map[string]string{"list": "a", "a": "1", "b": "2"}
	p := newProject(t, files).withRemote()
	laptop := p.machine(files)
	laptop.env = append(slices.Clip(p.env), "LARDER_REMOTE_READ_ONLY=1")
	const run = `larder run x -remote "$REMOTE" -depfile d -- tool 'echo "o: list $(cat list)" >d'`
	laptop.miss(run)
	p.sh(1, "echo b >list;"+run)
	laptop.hit("echo b >list;" + run)
}
