// Package process runs a command as if this program were not in between: the
// command gets its input and its signals, and its output is shown as it comes.
//
//	path, err := process.Find("cc")
//	result, err := process.Command{Path: path, Args: args, Stdout: out, Stderr: errs, Log: log}.Run()
package process

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"
)

// A Status is how a command ended. The zero Status is success.
type Status struct {
	Code   int            // as a shell reports it
	Signal syscall.Signal // that killed it, or zero
}

// A StartError says that a command could not be started.
type StartError struct {
	Name  string
	Err   error
	Found bool // the executable is there
}

func (e *StartError) Error() string {
	switch {
	case e.Code() != codeNotFound:
		return fmt.Sprintf("cannot run %q: %v", e.Name, e.Err)
	case e.Found:
		return fmt.Sprintf(`cannot run %q: its interpreter is missing (see its "#!" line, and that line's end)`, e.Name)
	}
	return fmt.Sprintf("%q: command not found", e.Name)
}

const codeCannotRun, codeNotFound = 126, 127

// Code returns the exit status that a shell would give.
func (e *StartError) Code() int {
	if errors.Is(e.Err, exec.ErrNotFound) || errors.Is(e.Err, fs.ErrNotExist) {
		return codeNotFound
	}
	return codeCannotRun
}

// Find returns the path of the executable that a shell would run, or a [*StartError].
func Find(name string) (string, error) {
	path, err := exec.LookPath(name)
	// The user has put "." in PATH, and typed the command.
	if err != nil && !errors.Is(err, exec.ErrDot) {
		return "", &StartError{Name: name, Err: errors.Unwrap(err)}
	}
	return path, nil
}

// PassedOver returns the paths that Find tried for name before the one that it found, on Unix.
func PassedOver(name, found string) (paths []string) {
	if strings.Contains(name, "/") {
		return nil
	}
	for _, dir := range filepath.SplitList(os.Getenv("PATH")) {
		path := filepath.Join(dir, name)
		if path == found {
			break
		}
		paths = append(paths, path)
	}
	return paths
}

// A Command is what to run.
type Command struct {
	Path           string
	Args           []string // with the name first
	Stdin          *os.File // nil for none
	Stdout, Stderr io.Writer
	Log            *Log // if set, gets a copy of the output
	// Linger is how long to wait for the end of the logged output once the command has ended.
	// A server that it has started may hold the pipe for good.
	Linger time.Duration
}

// A Result is what came of a Command.
type Result struct {
	Status
	// Incomplete says why, even after success, the command may not have done all its work. It may be nil.
	Incomplete error
}

// Run runs the command to its end. The error is a [*StartError], or says that
// the output of a command that succeeded could not be shown.
func (c Command) Run() (Result, error) {
	// On Linux the child is killed when the thread that started it ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	relay := catchSignals()
	defer relay.stop()

	var streams tees
	if c.Log != nil {
		var err error
		streams, err = newTees(c.Log, c.Linger, c.Stdout, c.Stderr)
		if err != nil {
			c.Log.fail(err)
		} else {
			c.Stdout, c.Stderr = streams[0].child, streams[1].child
		}
	}
	cmd, err := c.start()
	streams.start()
	if err != nil {
		_ = streams.finish()
		return Result{}, &StartError{Name: c.Args[0], Err: err, Found: true}
	}
	relay.to(cmd.Process)
	waitErr := cmd.Wait()
	interrupted := relay.stop()
	showErr := streams.finish()
	if cmd.ProcessState == nil {
		return Result{}, waitErr
	}

	result := Result{Status: statusOf(cmd.ProcessState)}
	switch {
	case result.Status != Status{}:
	case errors.Is(showErr, errLingering):
		result.Incomplete = showErr
	case showErr != nil:
		return result, fmt.Errorf("cannot pass on the command's output: %w", showErr)
	case interrupted:
		result.Incomplete = errors.New("the command was sent a signal")
	}
	return result, nil
}

func (c Command) start() (*exec.Cmd, error) {
	cmd := &exec.Cmd{Path: c.Path, Args: c.Args, Stdout: c.Stdout, Stderr: c.Stderr, SysProcAttr: dieWithParent()}
	if c.Stdin != nil {
		cmd.Stdin = c.Stdin
	}
	err := cmd.Start()
	if errors.Is(err, syscall.ENOEXEC) && c.Path != shell {
		// A script needs no "#!" line where a shell starts it.
		c.Path, c.Args = shell, append([]string{"sh", "--", c.Path}, c.Args[1:]...)
		return c.start()
	}
	return cmd, err
}

const shell = "/bin/sh"

func killedBy(s syscall.Signal) Status { return Status{Code: 128 + int(s), Signal: s} }

func statusOf(state *os.ProcessState) Status {
	if wait, ok := state.Sys().(syscall.WaitStatus); ok && wait.Signaled() {
		return killedBy(wait.Signal())
	}
	return Status{Code: state.ExitCode()}
}
