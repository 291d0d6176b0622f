// Package proctest runs parts of a test in real child processes, by starting
// the test binary again.
//
//	func TestMain(m *testing.M) {
//		proctest.Main(m, map[string]proctest.Role{"writer": writer})
//	}
package proctest

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
)

const roleVariable = "LARDER_TEST_ROLE"

// A Role is the main function of a child. An error makes it exit with status 1.
type Role func(args []string) error

// Main runs the tests or, in a child, the role that it was started for.
func Main(m *testing.M, roles map[string]Role) {
	name := os.Getenv(roleVariable)
	if name == "" {
		os.Exit(m.Run())
	}
	role, ok := roles[name]
	if !ok {
		fmt.Fprintf(os.Stderr, "proctest: no role %q\n", name)
		os.Exit(2)
	}
	if err := role(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// Command returns a command that plays role. It is killed when the test ends.
func Command(t testing.TB, role string, args ...string) *exec.Cmd {
	t.Helper()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), self, args...)
	// The race detector would sleep for a second at each exit, and a race in a
	// child that is later killed would go unnoticed.
	cmd.Env = append(os.Environ(), roleVariable+"="+role, "GORACE=atexit_sleep_ms=0 halt_on_error=1")
	return cmd
}

// Run plays role to its end and returns its standard output. It fails the
// test unless the child succeeds.
func Run(t testing.TB, role string, args ...string) string {
	t.Helper()
	return Start(t, role, args...).Wait()
}

// A Child is a running process. Its methods belong to the test's goroutine.
type Child struct {
	// Stdin is the child's standard input.
	Stdin io.WriteCloser

	t      testing.TB
	cmd    *exec.Cmd
	stdout *bufio.Reader
	stderr bytes.Buffer
	reap   func() error
}

// Start starts a child that plays role.
func Start(t testing.TB, role string, args ...string) *Child {
	t.Helper()
	return StartCommand(t, Command(t, role, args...))
}

// StartCommand starts a [Command] that the caller has adjusted.
func StartCommand(t testing.TB, cmd *exec.Cmd) *Child {
	t.Helper()
	c := &Child{t: t, cmd: cmd, reap: sync.OnceValue(cmd.Wait)}
	cmd.Stderr = &c.stderr
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	c.stdout = bufio.NewReader(stdout)
	c.Stdin, err = cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.reap() }) // the test's context has killed it by now
	return c
}

// Line waits for the child's next line of output and returns it without its
// newline. It fails the test if the child ends first.
func (c *Child) Line() string {
	c.t.Helper()
	line, err := c.stdout.ReadString('\n')
	if err != nil {
		c.fail("ended early", c.reap())
	}
	return strings.TrimSuffix(line, "\n")
}

// Wait closes the child's input, waits for its end and returns the rest of its
// output. It fails the test unless the child succeeds.
func (c *Child) Wait() string {
	c.t.Helper()
	_ = c.Stdin.Close() // the test may have closed it
	rest, err := c.drain()
	if err != nil {
		c.fail("failed", err)
	}
	return rest
}

// Kill ends the child with SIGKILL and returns the whole lines that it had
// written and Line had not read. It fails the test if the child had failed.
func (c *Child) Kill() []string {
	c.t.Helper()
	_ = c.cmd.Process.Kill() // it may have ended
	rest, err := c.drain()
	// Windows reports a kill as an exit status, so a failure shows by its message.
	if err != nil && c.cmd.ProcessState.Exited() && c.stderr.Len() > 0 {
		c.fail("failed before the kill", err)
	}
	lines := strings.Split(rest, "\n")
	return lines[:len(lines)-1]
}

func (c *Child) drain() (string, error) {
	rest, _ := io.ReadAll(c.stdout) // the exit status tells more than the pipe
	return string(rest), c.reap()
}

func (c *Child) fail(what string, err error) {
	c.t.Helper()
	c.t.Fatalf("child %q %s: %v\n%s", c.cmd.Args[1:], what, err, &c.stderr)
}
