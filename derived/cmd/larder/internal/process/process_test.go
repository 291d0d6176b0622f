//go:build unix

package process_test

import (
	"errors"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/larder/larder/derived/cmd/larder/internal/process"
	"github.com/larder/larder/internal/check"
)

func shell(script string, stdout, stderr io.Writer, log *process.Log) process.Command {
	return process.Command{Path: "/bin/sh", Args: []string{"sh", "-c", script}, Stdout: stdout, Stderr: stderr, Log: log}
}

func TestTheStatusIsTheCommands(t *testing.T) {
	for script, want := range map[string]process.Status{"": {}, "exit 7": {Code: 7}, "kill $$": {Code: 143, Signal: syscall.SIGTERM}} {
		check.Equal(t, script, check.Must(shell(script, nil, nil, nil).Run()), process.Result{Status: want})
	}
}

func TestTheLogReplaysEachStreamThroughMemoryOrAFile(t *testing.T) {
	for _, size := range []string{"10", "5000000"} {
		var out, errs, replayedOut, replayedErrs strings.Builder
		var log, copied process.Log
		check.Must(shell("head -c "+size+" /dev/zero; echo err >&2; echo out", &out, &errs, &log).Run())
		check.Must(io.Copy(&copied, check.Must(log.Reader())))
		check.OK(t, copied.Replay(&replayedOut, &replayedErrs))
		log.Close()
		copied.Close()
		if replayedOut.String() != out.String() || !strings.HasSuffix(out.String(), "\x00out\n") || errs.String()+replayedErrs.String() != "err\nerr\n" {
			t.Errorf("with %s bytes: got %d and %q, want %d", size, replayedOut.Len(), replayedErrs.String(), out.Len())
		}
	}
}

// A pager takes nothing until the command's last act, a line on standard error.
type pager struct {
	ready <-chan struct{}
	size  int
}

func (p *pager) Write(text []byte) (int, error) {
	<-p.ready
	p.size += len(text)
	return len(text), nil
}

type closer chan struct{}

func (c closer) Write(text []byte) (int, error) {
	close(c)
	return len(text), nil
}

// With no time to linger, every deadline has passed before it is looked at, as on a machine that is overloaded.
func TestNoOutputIsLostToADeadline(t *testing.T) {
	for range 10 {
		ready := make(closer)
		out := &pager{ready: ready}
		result := check.Must(shell(`echo; printf "%8000s"; echo >&2`, out, ready, new(process.Log)).Run())
		check.Equal(t, "result", result, process.Result{})
		check.Equal(t, "bytes", out.size, 8001)
	}
}

func TestAProcessThatOutlivesTheCommandIsWaitedForOnlySoLong(t *testing.T) {
	stdin, release, err := os.Pipe()
	check.OK(t, err)
	defer func() { _, _ = stdin.Close(), release.Close() }()
	var out strings.Builder
	server := shell("exec 3<&0; cat <&3 & echo own", &out, io.Discard, new(process.Log))
	server.Stdin = stdin
	if result := check.Must(server.Run()); result.Incomplete == nil || out.String() != "own\n" {
		t.Errorf("a server gives %v and %q", result, out.String())
	}

	out.Reset()
	filter := shell("(while kill -0 $$ 2>/dev/null; do :; done; echo late) &", &out, io.Discard, new(process.Log))
	filter.Linger = time.Hour
	if result := check.Must(filter.Run()); result.Incomplete != nil || out.String() != "late\n" {
		t.Errorf("a filter gives %v and %q", result, out.String())
	}
}

type broken struct{}

func (broken) Write([]byte) (int, error) { return 0, errors.ErrUnsupported }

func TestOutputThatCannotBeShownIsAnError(t *testing.T) {
	_, err := shell("echo", broken{}, io.Discard, new(process.Log)).Run()
	check.Is(t, err, errors.ErrUnsupported)
}

func TestPassedOverNamesWhereAnotherExecutableWouldWin(t *testing.T) {
	t.Setenv("PATH", "/none::sub/:/bin:/later")
	found := check.Must(process.Find("sh"))
	check.Equal(t, "paths", process.PassedOver("sh", found), []string{"/none/sh", "sh", "sub/sh"})
	check.Equal(t, "paths", process.PassedOver(found, found), nil)
}
