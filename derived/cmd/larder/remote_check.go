package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/derived/remote/fileremote"
)

var remoteCommand = command{
	name:    "remote",
	summary: "check that a remote works",
	forms:   []string{"check [FLAGS]"},
	detail: `Check writes to the remote, reads back what it wrote, times each step, and says
what is wrong. It leaves two small streams there, and one of 4 MiB that the next
check replaces. With -remote-read-only it only asks for a key that is not there.
It needs no cache folder. The status is 0 if the remote works, and 3 if not.`,
	define: func(e *env, flags *flag.FlagSet) action {
		e.remote.define(flags)
		return func(ctx context.Context, args []string) error {
			if err := expect(args, "check"); err != nil {
				return err
			}
			if args[0] != "check" {
				return usageError(fmt.Sprintf("unknown command %q", "remote "+args[0]))
			}
			if e.remote.url == "" {
				return usageError("set -remote or LARDER_REMOTE")
			}
			remote, timeout, err := e.remote.open(ctx)
			if err != nil {
				return err
			}
			return checkRemote(ctx, e.out, remote, timeout, e.remote.readOnly)
		}
	},
}

const (
	checkedSize = 4 << 20 // above nginx's default limit, and large enough for an Expect field

	// A step is allowed this long, or -remote-timeout, so that a slow answer can be told from none.
	checkTimeout = 20 * time.Second
	// usualFirstTimeout is what a build allows the first answer.
	usualFirstTimeout = 3 * time.Second
)

// A checkStep is one thing that a cache needs of its remote.
type checkStep struct {
	name  string
	bytes int // that it moves, if their rate is worth showing
	run   func(context.Context) error
	// allowed is how long a build lets the step take, or zero if that is not judged.
	allowed time.Duration
	// advice is for a failure that has no likelier cause.
	advice string
	// vital says that the steps after it would only repeat its failure.
	vital bool
}

func checkRemote(ctx context.Context, out io.Writer, remote derived.Remote, timeout time.Duration, readOnly bool) error {
	fmt.Fprintf(out, "%-14s%s\n", "remote", printable(fmt.Sprint(remote)))
	if err := checkFolder(out, remote, readOnly); err != nil {
		return err
	}
	var first error
	for _, step := range checkSteps(remote, timeout, readOnly) {
		took, err := timeStep(ctx, step, cmp.Or(timeout, checkTimeout))
		if err == nil && step.allowed > 0 && took > step.allowed {
			err = fmt.Errorf("it took %v, and builds do without a remote that takes over %v: raise -remote-timeout", took.Round(time.Millisecond), step.allowed)
			step.vital, step.advice = false, ""
		}
		if err == nil {
			rate := ""
			if step.bytes > 0 {
				rate = ", " + formatSize(int64(float64(step.bytes)/max(took.Seconds(), 1e-6))) + "/s"
			}
			fmt.Fprintf(out, "%-14sok, %v%s\n", step.name, took.Round(100*time.Microsecond), rate)
			continue
		}
		// The cause is not wrapped, since a miss would pass for status 1.
		problem := strings.TrimSuffix(err.Error()+"; "+cmp.Or(adviceFor(err), step.advice), "; ")
		fmt.Fprintf(out, "%-14sFAILED: %s\n", step.name, printable(problem))
		first = cmp.Or(first, fmt.Errorf("the remote fails at %q: %s", step.name, problem))
		if step.vital {
			break
		}
	}
	if readOnly {
		fmt.Fprintf(out, "%-14snot tried, since the remote is read-only\n", "write")
	}
	return first
}

// checkFolder points out a folder that is missing, which looks like an empty one to every other step.
func checkFolder(out io.Writer, remote derived.Remote, readOnly bool) error {
	folder, isFolder := remote.(*fileremote.Remote)
	if !isFolder {
		return nil
	}
	if _, err := os.Stat(folder.String()); !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	const problem = "the folder does not exist; if it is a share, check that it is mounted"
	if readOnly {
		fmt.Fprintf(out, "%-14sFAILED: %s\n", "folder", problem)
		return errors.New(problem)
	}
	fmt.Fprintf(out, "%-14swarning: %s. The first write makes it.\n", "folder", problem)
	return nil
}

var errNoAnswer = errors.New("no answer in time")

// timeStep does not wait for a remote that ignores its context, such as a dead mount.
func timeStep(ctx context.Context, step checkStep, timeout time.Duration) (time.Duration, error) {
	const slowestRate = 64 << 10 // bytes a second
	timeout += time.Duration(step.bytes/slowestRate) * time.Second
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	start, result := time.Now(), make(chan error, 1)
	go func() { result <- step.run(ctx) }()
	select {
	case err := <-result:
		return time.Since(start), err
	case <-time.After(timeout):
		return timeout, fmt.Errorf("%w (%v)", errNoAnswer, timeout)
	}
}

func checkSteps(remote derived.Remote, timeout time.Duration, readOnly bool) []checkStep {
	absent, small, large := checkKey(rand.Text()), checkKey(rand.Text()), checkKey("large")
	rewritten := checkKey(rand.Text())
	one, two := []byte(rand.Text()), []byte(rand.Text())
	var noise []byte // the same for every check, since two may run at once
	for sum := sha256.Sum256(nil); len(noise) < checkedSize; sum = sha256.Sum256(sum[:]) {
		noise = append(noise, sum[:]...)
	}
	s := streams{remote}
	steps := []checkStep{
		{name: "first answer", run: s.miss(absent), vital: true, allowed: cmp.Or(timeout, usualFirstTimeout),
			advice: "a key that is not there must give 404"},
		{name: "round trip", run: s.has(absent, false), allowed: tier.SlowAfter(timeout),
			advice: "HEAD must give 404 for a key that is not there"},
	}
	if readOnly {
		return steps
	}
	return append(steps,
		checkStep{name: "write", run: s.write(small, one), vital: true,
			advice: "the store must allow PUT under this URL, and its bucket or folder must exist"},
		checkStep{name: "read", run: inTurn(s.read(small, one), s.has(small, true)), vital: true,
			advice: "GET and HEAD must give back what PUT stored"},
		checkStep{name: "replace", run: inTurn(s.write(rewritten, one), s.read(rewritten, one), s.write(rewritten, two), s.read(rewritten, two)),
			advice: "a second PUT must replace the first, with no cache in front that serves the old one, or builds fetch ahead less and less"},
		checkStep{name: "write 4MiB", bytes: checkedSize, run: s.write(large, noise), vital: true},
		checkStep{name: "read 4MiB", bytes: checkedSize, run: s.read(large, noise)},
	)
}

func adviceFor(err error) string {
	var unreachable interface{ Unreachable() bool }
	var throttled interface{ RetryAfter() time.Duration }
	switch {
	case errors.Is(err, errNoAnswer):
		return "check the address, the firewall and the proxy variables, or raise -remote-timeout"
	case errors.As(err, new(x509.UnknownAuthorityError)):
		return "name the server's certificate authority with -remote-ca"
	case errors.As(err, &unreachable):
		return "check the address, the proxy variables, the credentials and -remote-cert"
	case errors.As(err, &throttled):
		return "the store is overloaded; builds wait and try again"
	case errors.Is(err, fs.ErrPermission):
		return "check the credentials and what they allow (S3 needs s3:ListBucket to report a miss; a machine that only reads needs -remote-read-only)"
	case errors.Is(err, derived.ErrTooLarge):
		return "larger objects are not shared until then"
	}
	return ""
}

func checkKey(name string) string {
	sum := sha256.Sum256([]byte("larder check 1\x00" + name))
	return hex.EncodeToString(sum[:])
}

type checkFunc = func(context.Context) error

func inTurn(parts ...checkFunc) checkFunc {
	return func(ctx context.Context) error {
		for _, part := range parts {
			if err := part(ctx); err != nil {
				return err
			}
		}
		return nil
	}
}

// streams makes the calls of a check.
type streams struct{ remote derived.Remote }

func (s streams) miss(key string) checkFunc {
	return func(ctx context.Context) error {
		body, err := s.remote.Get(ctx, key)
		if err == nil {
			_ = body.Close() // it was not read
			return errors.New("it has an answer for a key that was never stored, perhaps a login page")
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	}
}

func (s streams) has(key string, want bool) checkFunc {
	return func(ctx context.Context) error {
		found, err := s.remote.Has(ctx, key)
		if err == nil && found != want {
			return errors.New("HEAD and GET disagree on whether a key is there")
		}
		return err
	}
}

func (s streams) write(key string, data []byte) checkFunc {
	return func(ctx context.Context) error {
		return s.remote.Put(ctx, key, io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))))
	}
}

func (s streams) read(key string, want []byte) checkFunc {
	return func(ctx context.Context) error {
		body, err := s.remote.Get(ctx, key)
		if err != nil {
			return err
		}
		defer func() { _ = body.Close() }()
		got, err := io.ReadAll(io.LimitReader(body, int64(len(want))+1))
		if err == nil && !bytes.Equal(got, want) {
			return errors.New("it gave back other bytes than were written")
		}
		return err
	}
}
