package httpremote

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/larder/larder/derived/remote/internal/coding"
	"github.com/larder/larder/derived/remote/internal/httperr"
	"github.com/larder/larder/internal/errs"
)

// Options configures a [Remote]. The zero value sends no credentials beyond
// those in the URL.
type Options struct {
	// Username and Password turn on basic authentication.
	Username, Password string

	// Token is a bearer token. It excludes basic authentication.
	Token string

	// Header holds further fields for every request, such as a gateway's key.
	// They are treated as credentials. It is a pointer so that Options stays
	// comparable: write &http.Header{"X-Api-Key": {key}}.
	Header *http.Header

	// TLS sets a private certificate authority or a client certificate for the
	// default client. It excludes Client.
	TLS *tls.Config

	// Client sends the requests. It needs no time-out, and its CheckRedirect is
	// not used. The default keeps connections alive and honours HTTPS_PROXY.
	Client *http.Client
}

// A Remote is a derived.Remote on an HTTP server. It is safe for concurrent use.
type Remote struct {
	base         url.URL     // without user information
	private      http.Header // fields that go only to the base URL's server
	secrets      []string
	client       http.Client
	ownTransport bool
	azure        bool
	noExpect     atomic.Bool // the server has refused an Expect field
}

const (
	maxIdleConns = 160 // above the cache's fetches and uploads together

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
	if opts.Client != nil && opts.TLS != nil {
		return nil, errs.Wrap("httpremote", "new", "", errs.Because(errs.Invalid, "Options.TLS cannot be combined with Options.Client"))
	}
	r.azure = r.isAzure()
	if opts.Client != nil {
		r.client = *opts.Client
	} else {
		r.ownTransport = true
		r.client.Transport = &http.Transport{
			Proxy:                 http.ProxyFromEnvironment,
			ForceAttemptHTTP2:     true,
			MaxIdleConnsPerHost:   maxIdleConns,
			IdleConnTimeout:       time.Minute,
			TLSClientConfig:       opts.TLS.Clone(),
			TLSHandshakeTimeout:   2 * time.Minute, // the cache gives up sooner; this frees the socket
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
	if statusOf(resp).isFound() {
		body, err := coding.Decode(resp.Body, resp.Header.Values("Content-Encoding")...)
		if err != nil {
			drain(resp)
			return nil, r.wrap(http.MethodGet, key, r.redact(err))
		}
		return redactedBody{body, r}, nil
	}
	drain(resp)
	if statusOf(resp).isAbsent() {
		return nil, r.wrap(http.MethodGet, key, errs.NotFound)
	}
	return nil, r.wrap(http.MethodGet, key, statusOf(resp).err())
}

// Has reports whether a stream is stored under key. It asks with HEAD or, if
// the server does not allow that, with GET.
func (r *Remote) Has(ctx context.Context, key string) (bool, error) {
	method := http.MethodHead
	status, err := r.status(ctx, method, key, nil)
	if status.code == http.StatusMethodNotAllowed || status.code == http.StatusNotImplemented {
		method = http.MethodGet
		status, err = r.status(ctx, method, key, nil)
	}
	if err != nil || status.isFound() || status.isAbsent() {
		return status.isFound(), err
	}
	return false, r.wrap(method, key, status.err())
}

// Put stores body under key. If the server answers 413, the error matches
// derived.ErrTooLarge.
func (r *Remote) Put(ctx context.Context, key string, body *io.SectionReader) error {
	status, err := r.status(ctx, http.MethodPut, key, body)
	if status.code == http.StatusExpectationFailed && body.Size() > expectContinueAbove {
		r.noExpect.Store(true) // RFC 9110 asks for the request again without it
		status, err = r.status(ctx, http.MethodPut, key, body)
	}
	switch {
	case err != nil || status.code/100 == 2:
		return err
	case status.code == http.StatusRequestEntityTooLarge:
		return r.wrap(http.MethodPut, key, errs.Because(errs.TooLarge,
			"%w to %d bytes; raise its limit on request bodies", status.err(), body.Size()))
	}
	return r.wrap(http.MethodPut, key, status.err())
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
func (r *Remote) status(ctx context.Context, method, key string, body *io.SectionReader) (status, error) {
	resp, err := r.do(ctx, method, key, body)
	if err != nil {
		return status{}, err
	}
	drain(resp)
	return statusOf(resp), nil
}

func (r *Remote) do(ctx context.Context, method, key string, body *io.SectionReader) (*http.Response, error) {
	if key == "" || key == "." || key == ".." {
		return nil, r.wrap(method, key, errs.Because(errs.Invalid, "the key names no stream"))
	}
	req, err := http.NewRequestWithContext(ctx, method, r.base.JoinPath(url.PathEscape(key)).String(), nil)
	if err != nil {
		return nil, r.wrap(method, key, r.redact(err))
	}
	req.Header.Set("Accept-Encoding", "identity") // without the field, any coding is allowed
	if body != nil {
		r.setBody(req, body)
	}
	maps.Copy(req.Header, r.private.Clone())
	resp, err := r.client.Do(req)
	if err != nil {
		return nil, r.wrap(method, key, r.redact(err))
	}
	return resp, nil
}

func (r *Remote) setBody(req *http.Request, body *io.SectionReader) {
	req.Header.Set("Content-Type", "application/octet-stream")
	// This lets net/http repeat the request when the server has just closed a
	// kept-alive connection. An empty value is not sent.
	req.Header["Idempotency-Key"] = nil
	if r.azure {
		req.Header.Set("X-Ms-Blob-Type", "BlockBlob")
	}
	if body.Size() > expectContinueAbove && !r.noExpect.Load() {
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

// A status is an answer without its body.
type status struct {
	code   int
	header http.Header
}

func statusOf(resp *http.Response) status { return status{resp.StatusCode, resp.Header} }

func (s status) lacksContainer() bool { return s.header.Get("X-Ms-Error-Code") == "ContainerNotFound" }

// isFound allows 203, with which a proxy says that it has changed a 200, as by compressing it.
func (s status) isFound() bool {
	return s.code == http.StatusOK || s.code == http.StatusNonAuthoritativeInfo
}

func (s status) isAbsent() bool {
	return (s.code == http.StatusNotFound || s.code == http.StatusGone) && !s.lacksContainer()
}

// err leaves out the server's own words, which may echo the request.
func (s status) err() error {
	err := fmt.Errorf("the server answered %d %s", s.code, http.StatusText(s.code))
	if s.lacksContainer() {
		err = fmt.Errorf("%w: the container does not exist", err)
	}
	return httperr.ForStatus(err, s.code, s.header)
}

func (r *Remote) wrap(method, key string, err error) error {
	return errs.Wrap("httpremote", method, r.base.Host+strings.TrimSuffix(r.base.Path, "/")+"/"+key, err)
}
