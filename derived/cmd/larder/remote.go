package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/derived/remote/fileremote"
)

// remoteFlags choose the shared tier. They are kept as text and parsed later:
// the URL and the headers may hold secrets, and package flag quotes a value that
// it refuses and prints defaults.
type remoteFlags struct {
	url           string
	readOnly      bool
	misspelt      error // of the variable for readOnly
	headers       []string
	cert, key, ca string
	timeout, wait string

	link     *tier.Link    // set by a command that has hints for the tier
	waitTime time.Duration // wait, parsed
}

func (r *remoteFlags) define(flags *flag.FlagSet) {
	text := func(p *string, name, usage string) {
		variable := "LARDER_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
		*p = getenv(variable)
		flags.Func(name, usage+" (default $"+variable+")", func(s string) error {
			*p = strings.TrimSpace(s)
			return nil
		})
	}
	text(&r.url, "remote", "share objects through this http://, https://, s3://bucket/prefix or file:// `URL`,\n"+
		"or none if it is empty; $LARDER_REMOTE_TOKEN is a bearer token")
	text(&r.cert, "remote-cert", "show the remote the client certificate in this PEM `file`")
	text(&r.key, "remote-key", "the PEM `file` with the certificate's key, if that is apart")
	text(&r.ca, "remote-ca", "also trust the certificate authorities in this PEM `file`")
	text(&r.timeout, "remote-timeout", "allow the remote this `duration` for an answer, in place of 3s at first and then 5s")
	text(&r.wait, "remote-wait", "wait at most this `duration` for uploads at the end, in place of 30s or more")

	r.headers = strings.FieldsFunc(os.Getenv("LARDER_REMOTE_HEADERS"), func(c rune) bool { return c == '\n' || c == '\r' })
	flags.Func("remote-header", "send this `'Name: value'` with every request; may be repeated\n"+
		"(in addition to the lines of $LARDER_REMOTE_HEADERS)", func(s string) error {
		r.headers = append(r.headers, s)
		return nil
	})

	r.readOnly, r.misspelt = parseBool(cmp.Or(getenv("LARDER_REMOTE_READ_ONLY"), "no"))
	r.readOnly = r.readOnly || r.misspelt != nil // the safe side
	boolFlag(flags, &r.readOnly, "remote-read-only", "fetch from the remote and never upload (or set LARDER_REMOTE_READ_ONLY=1)")
}

// configure puts the remote, if any, into opts, whose Logger must be set. It
// does not touch the network.
func (r *remoteFlags) configure(ctx context.Context, opts *derived.Options) error {
	if r.url == "" {
		return nil
	}
	remote, timeout, err := r.open(ctx)
	if errors.As(err, new(usageError)) {
		return err
	} else if err != nil {
		// A file or a profile is missing. The same command line may be right on the machine next door.
		opts.Logger.Warn("going on without the remote", "err", err)
		return nil
	}
	if r.readOnly && r.misspelt != nil {
		opts.Logger.Warn("uploading nothing, since LARDER_REMOTE_READ_ONLY is not understood", "err", r.misspelt)
	}
	if r.link != nil {
		r.link.Remote = remote
		remote = r.link
	}
	opts.Remote, opts.RemoteReadOnly, opts.RemoteTimeout = remote, r.readOnly, timeout
	return nil
}

// close closes a cache, and waits for its uploads until ctx ends or -remote-wait is over.
func (r *remoteFlags) close(ctx context.Context, cache *derived.Cache) error {
	if r.waitTime > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, r.waitTime)
		defer cancel()
	}
	return cache.CloseContext(ctx)
}

// open returns the remote that r.url names, and the time-out for it or zero.
func (r *remoteFlags) open(ctx context.Context) (remote derived.Remote, timeout time.Duration, err error) {
	timeout, timeoutErr := positiveDuration("-remote-timeout", r.timeout)
	r.waitTime, err = positiveDuration("-remote-wait", r.wait)
	if err := cmp.Or(timeoutErr, err); err != nil {
		return nil, 0, err
	}
	scheme, _, _ := strings.Cut(r.url, "://")
	switch strings.ToLower(scheme) {
	case "http", "https":
		remote, err = r.openServer(ctx, openHTTP)
	case "s3":
		remote, err = r.openServer(ctx, openS3)
	case "file":
		remote, err = openFolder(r.url)
	default:
		err = usageError("-remote must begin with http://, https://, s3:// or file://")
	}
	return remote, timeout, err
}

// positiveDuration returns zero for empty text.
func positiveDuration(name, text string) (time.Duration, error) {
	if text == "" {
		return 0, nil
	}
	d, err := parseDuration(text)
	if err != nil || d <= 0 {
		return 0, usageError(name + ": want a duration above zero, such as 20s")
	}
	return d, nil
}

// openFolder takes file:///path, file://localhost/path, file://~/path and, on
// Windows, file:///C:/path and file://server/share/path.
func openFolder(rawURL string) (derived.Remote, error) {
	_, rest, _ := strings.Cut(rawURL, "://")
	// A shell's "file://$PWD/x" is not percent-encoded, so only valid escapes are taken for such.
	if decoded, err := url.PathUnescape(rest); err == nil {
		rest = decoded
	}
	host, path, _ := strings.Cut(filepath.ToSlash(rest), "/")
	windows := runtime.GOOS == "windows"
	switch {
	case host == "~":
		var err error
		path, err = expandHome("~/" + path)
		if err != nil {
			return nil, err
		}
	case host == "" || strings.EqualFold(host, "localhost"):
		if !windows && path != "" {
			path = "/" + path
		}
	case windows && strings.HasSuffix(host, ":"):
		path = host + "/" + path
	case windows:
		path = "//" + host + "/" + path
	default:
		path = ""
	}
	path = filepath.FromSlash(path)
	if !filepath.IsAbs(path) {
		return nil, usageError("-remote: want file:// and then an absolute path, as in file:///mnt/larder")
	}
	return fileremote.New(path)
}
