package httpremote

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/larder/larder/internal/errs"
)

// Options configures a [Remote]. The zero value sends no credentials beyond
// those in the URL.
type Options struct {
	// Username and Password turn on basic authentication.
	Username, Password string

	// Token is a bearer token. It excludes basic authentication.
	Token string

	// Client sends the requests: set it for a private certificate authority or
	// a client certificate. It needs no time-out, and its CheckRedirect is not
	// used. The default keeps connections alive and honours HTTPS_PROXY.
	Client *http.Client
}

// A Remote is a derived.Remote on an HTTP server. It is safe for concurrent use.
type Remote struct {
	base          url.URL // without user information
	authorization string
	secrets       []string
	client        http.Client
	ownTransport  bool
}

const (
	maxIdleConns = 64 // above the fetches of a wide build plus the uploads

	// An unwanted body up to this size is read, to keep its connection.
	maxDrain = 8 << 10

	// Above this size a PUT asks first, so that a refusal costs no upload and
	// arrives as a status rather than as a broken connection.
	expectContinueAbove = 1 << 20
)

// New returns a Remote that keeps its streams under baseURL, an http or https
// URL. It does no I/O. Its errors match [io/fs.ErrInvalid].
func New(baseURL string, opts Options) (*Remote, error) {
	r := new(Remote)
	if err := r.configure(baseURL, opts); err != nil {
		return nil, errs.Wrap("httpremote", "new", "", errs.Because(errs.Invalid, "%w", err))
	}
	if opts.Client != nil {
		r.client = *opts.Client
	} else {
		r.ownTransport = true
		r.client.Transport = &http.Transport{
			Proxy:                 http.ProxyFromEnvironment,
			ForceAttemptHTTP2:     true,
			MaxIdleConnsPerHost:   maxIdleConns,
			IdleConnTimeout:       time.Minute,
			TLSHandshakeTimeout:   10 * time.Second,
			ExpectContinueTimeout: time.Second,
			DisableCompression:    true, // the streams are compressed already
			// Or a dead HTTP/2 connection would take every later request too.
			HTTP2: &http.HTTP2Config{SendPingTimeout: 15 * time.Second},
		}
	}
	r.client.CheckRedirect = r.checkRedirect
	return r, nil
}

// String returns the base URL without its credentials and query.
func (r *Remote) String() string { return r.base.Scheme + "://" + r.base.Host + r.base.EscapedPath() }

// Get opens the stream stored under key. If the server lacks it, the error
// matches [io/fs.ErrNotExist].
func (r *Remote) Get(ctx context.Context, key string) (io.ReadCloser, error) {
	resp, err := r.do(ctx, http.MethodGet, key, nil)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode == http.StatusOK {
		return redactedBody{resp.Body, r}, nil
	}
	drain(resp)
	if absent(resp.StatusCode) {
		return nil, r.wrap(http.MethodGet, key, errs.NotFound)
	}
	return nil, r.wrap(http.MethodGet, key, statusError(resp.StatusCode))
}

// Has reports whether a stream is stored under key. It asks with HEAD or, if
// the server does not allow that, with GET.
func (r *Remote) Has(ctx context.Context, key string) (bool, error) {
	method := http.MethodHead
	status, err := r.status(ctx, method, key, nil)
	if status == http.StatusMethodNotAllowed || status == http.StatusNotImplemented {
		method = http.MethodGet
		status, err = r.status(ctx, method, key, nil)
	}
	if err != nil || status == http.StatusOK || absent(status) {
		return status == http.StatusOK, err
	}
	return false, r.wrap(method, key, statusError(status))
}

// Put stores body under key. If the server answers 413, the error matches
// derived.ErrTooLarge.
func (r *Remote) Put(ctx context.Context, key string, body *io.SectionReader) error {
	status, err := r.status(ctx, http.MethodPut, key, body)
	switch {
	case err != nil || status/100 == 2:
		return err
	case status == http.StatusRequestEntityTooLarge:
		return r.wrap(http.MethodPut, key, errs.Because(errs.TooLarge,
			"%w to %d bytes; raise its limit on request bodies", statusError(status), body.Size()))
	}
	return r.wrap(http.MethodPut, key, statusError(status))
}

// Close drops idle connections, unless they belong to [Options].Client. Call it
// after closing the cache, whose last uploads need them. It returns nil.
func (r *Remote) Close() error {
	if r.ownTransport {
		r.client.CloseIdleConnections()
	}
	return nil
}

// status makes a request for the sake of its status alone.
func (r *Remote) status(ctx context.Context, method, key string, body *io.SectionReader) (int, error) {
	resp, err := r.do(ctx, method, key, body)
	if err != nil {
		return 0, err
	}
	drain(resp)
	return resp.StatusCode, nil
}

func (r *Remote) do(ctx context.Context, method, key string, body *io.SectionReader) (*http.Response, error) {
	if key == "" || key == "." || key == ".." {
		return nil, r.wrap(method, key, errs.Because(errs.Invalid, "the key names no stream"))
	}
	req, err := http.NewRequestWithContext(ctx, method, r.base.JoinPath(url.PathEscape(key)).String(), nil)
	if err != nil {
		return nil, r.wrap(method, key, r.redact(err))
	}
	if r.authorization != "" {
		req.Header.Set("Authorization", r.authorization)
	}
	if body != nil {
		setBody(req, body)
	}
	resp, err := r.client.Do(req)
	if err != nil {
		return nil, r.wrap(method, key, r.redact(err))
	}
	return resp, nil
}

func setBody(req *http.Request, body *io.SectionReader) {
	req.Header.Set("Content-Type", "application/octet-stream")
	// This lets net/http repeat the request when the server has just closed a
	// kept-alive connection. An empty value is not sent.
	req.Header["Idempotency-Key"] = nil
	if body.Size() > expectContinueAbove {
		req.Header.Set("Expect", "100-continue")
	}
	if body.Size() == 0 {
		return // to net/http, a body of length zero is one of unknown length
	}
	open := func() io.ReadCloser { return io.NopCloser(io.NewSectionReader(body, 0, body.Size())) }
	req.Body, req.ContentLength = open(), body.Size()
	req.GetBody = func() (io.ReadCloser, error) { return open(), nil }
}

func drain(resp *http.Response) {
	_, _ = io.CopyN(io.Discard, resp.Body, maxDrain)
	_ = resp.Body.Close()
}

func absent(status int) bool { return status == http.StatusNotFound || status == http.StatusGone }

// statusError leaves out the server's own words, which may echo the request.
func statusError(status int) error {
	return fmt.Errorf("the server answered %d %s", status, http.StatusText(status))
}

func (r *Remote) wrap(method, key string, err error) error {
	return errs.Wrap("httpremote", method, r.base.Host+strings.TrimSuffix(r.base.Path, "/")+"/"+key, err)
}
