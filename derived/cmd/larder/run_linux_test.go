package main

import (
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/larder/larder/derived/cmd/larder/internal/shortcut"
	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
)

// hitsByShortcut runs a script that must hit, and reports whether a shortcut served it.
func (p project) hitsByShortcut(script string) (r result, byShortcut bool) {
	p.Helper()
	logged := func() int {
		log, _ := os.ReadFile(filepath.Join(shortcut.Folder(p.cache), shortcut.HitLog))
		return len(log)
	}
	before := logged()
	r = p.hit(script)
	return r, logged() > before
}

// untilShortcut repeats a hit until its inputs have been at rest for long enough to get a shortcut.
func (p project) untilShortcut(script string) (r result, hits int) {
	p.Helper()
	if !stamp.CoversNames(p.dir) {
		p.Skip("this file system's folders have no stamps to rely on")
	}
	for byShortcut := false; !byShortcut; hits++ {
		if hits == 1000 {
			p.Fatalf("no shortcut for %s", script)
		}
		r, byShortcut = p.hitsByShortcut(script)
	}
	return r, hits
}

func TestAShortcutGivesWhatTheLongWayDoes(t *testing.T) {
	p := newProject(t, map[string]string{"a": "1", "h": "", "out/other": ""})
	const run = `larder run x -in a -depfile d -out out/o -- tool 'echo "o: h" >d; seq 20000 >out/o; chmod 750 out/o; echo out; echo err >&2'`
	const inspect = `; cksum d out/o; ls -A . out; stat -c %a out/o`
	want := p.sh(1, run+inspect)
	got, hits := p.untilShortcut("rm d; echo stale >out/o;" + run + inspect)
	check.Equal(t, "the hit", got, want)
	check.Equal(t, "times", p.hit("stat -c %y d").out, p.hit("stat -c %y out/o").out)
	if r, _ := p.try(run + ">/dev/full"); r.status != exitFailure {
		t.Errorf("with nowhere to print: %+v", r)
	}
	check.Equal(t, "hits", shell{t, p.cache}.stats()["hits"], int64(hits+1))
	check.Equal(t, "without the output's folder", p.hit("rm -r out;"+run).out, "out\n")
	p.sh(1, "larder rm x;"+run)
}

func TestEveryChangeEndsAShortcut(t *testing.T) {
	const run = ` larder run x -in a -in inc -in 'src/**/*.c' -in 'opt/*/conf' -env V -depfile d -out o -- tool 'echo "o: h" >d; cat >o' @flags`
	for name, change := range map[string]string{
		"an input":                    "echo 2 >a;",
		"an input with its old time":  "cp -p a old; echo 2 >a; touch -r old a;",
		"an input's mode":             "chmod +x a;",
		"a reported input":            "echo 2 >h;",
		"a new file in a folder":      "echo >inc/deep/new;",
		"a folder that is swapped":    "mv inc/deep old; mv spare inc/deep;",
		"a new match":                 "echo >src/empty/b.c;",
		"a new match of a plain name": "echo >opt/two/conf;",
		"a new response file":         "echo >flags;",
		"a variable":                  "V=",
		"the search path":             "CPATH=x",
		"the executable":              `echo >>"$(command -v tool)";`,
		"an earlier executable":       `cp "$(command -v tool)" first; echo >>first/tool;`,
		"a file on standard input":    "<a",
		"a pipe on standard input":    "echo data |",
		"an output that is a link":    "ln -sf first/none o;",
	} {
		t.Run(name, func(t *testing.T) {
			p := newProject(t, map[string]string{
				"a": "1\n", "h": "1\n", "inc/deep/f": "1", "spare/f": "2", "src/a.c": "", "src/empty/x": "", "opt/one/conf": "", "opt/two/x": "", "first/x": "",
			})
			const path = "PATH=first:$PATH;"
			p.sh(1, path+run)
			p.untilShortcut(path + run)
			p.sh(1, path+change+run)
		})
	}
}

func TestADamagedShortcutOrBlobIsNotFollowed(t *testing.T) {
	p := newProject(t, nil)
	const run = `larder run x -out o -- tool 'echo content >o; echo text'; cat o`
	p.sh(1, run)
	damage := func(pattern string) {
		p.untilShortcut(run)
		p.hit(`for f in ` + pattern + `; do chmod u+w $f; sed -i 's/content/CONTENT/; s/text/TEXT/' $f; done`)
	}
	damage(`$LARDER_DIR/run/shortcuts-*/????????????????`)
	check.Equal(t, "output", p.hit(run).out, "text\ncontent\n")
	damage(`$LARDER_DIR/*/blobs/*/*/*`)
	check.Equal(t, "output", p.sh(1, run).out, "text\ncontent\n")
}

func TestAShortcutsHitsCountForEvictionAndExplain(t *testing.T) {
	p := newProject(t, nil)
	const run = "larder run x -- tool 'echo one'"
	p.sh(1, run)
	p.untilShortcut(run)
	p.sh(1, "larder run x -- tool 'echo two'")
	_, byShortcut := p.hitsByShortcut(run)
	check.Equal(t, "served by a shortcut", byShortcut, true)
	r, _ := p.try("larder run x -explain -- tool false")
	p.wantText(r.err, `was "echo one"`)
	p.hit("larder limits -total 1;" + run)
}

func TestWhatACommandTakesFromItsOldOutputDoesNotReachACleanBuild(t *testing.T) {
	p := newProject(t, map[string]string{"lib": "old\n", "plain": "old\n"})
	const run = `larder run x -out lib -out plain -- tool '(echo new; cat lib 2>/dev/null) | sort -u >tmp; mv tmp lib; echo new >plain; cat plain'`
	p.sh(1, run)
	p.hit("echo old >lib; rm plain;" + run)
	check.Equal(t, "the updated output", p.read("lib"), "new\nold\n")
	p.sh(1, "rm lib;"+run)
	check.Equal(t, "the fresh output", p.read("lib"), "new\n")
}

// onTerminal starts a script in the foreground of a new pseudo-terminal, and returns the keyboard.
func (p project) onTerminal(script string) (child *proctest.Child, pid int, keyboard *os.File) {
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	if err != nil {
		p.Skipf("needs a pseudo-terminal: %v", err)
	}
	check.OK(p, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number := check.Must(unix.IoctlGetUint32(int(keyboard.Fd()), unix.TIOCGPTN))
	terminal := check.Must(os.OpenFile("/dev/pts/"+strconv.Itoa(int(number)), os.O_RDWR|syscall.O_NOCTTY, 0))
	p.Cleanup(func() { _, _ = terminal.Close(), keyboard.Close() })
	cmd := p.command(script + " <&3 2>&1")
	cmd.ExtraFiles = []*os.File{terminal}
	cmd.SysProcAttr.Setctty, cmd.SysProcAttr.Ctty = true, 3
	child = proctest.StartCommand(p, cmd)
	return child, cmd.Process.Pid, keyboard
}

func TestAnInterruptReachesTheCommandOnATerminalWhoeverSendsIt(t *testing.T) {
	p := newProject(t, nil)
	child, pid, keyboard := p.onTerminal(`exec larder run x -- tool 'trap "echo caught" INT; echo ready; while :; do sleep 0.01; done'`)
	check.Equal(t, "first line", child.Line(), "ready")
	check.OK(t, syscall.Kill(pid, syscall.SIGINT))
	check.Equal(t, "after kill", child.Line(), "caught")
	check.Must(keyboard.WriteString("\x03"))
	check.Equal(t, "after Ctrl-C", child.Line(), "caught")
	child.Kill()
}

func TestWhatIsTypedToACommandIsNotCached(t *testing.T) {
	p := newProject(t, nil)
	child, _, keyboard := p.onTerminal(`exec larder run x -- tool 'read line; echo $line'`)
	check.Must(keyboard.WriteString("typed\n"))
	p.wantText(child.Wait(), "typed\n", "not cached")
	child, _, _ = p.onTerminal("exec larder run x -- tool")
	check.Equal(t, "output", child.Wait(), "")
	p.hit("larder run x -- tool")
}
