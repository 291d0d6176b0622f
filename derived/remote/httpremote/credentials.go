package httpremote

import (
	"encoding/base64"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"strings"
	"unicode"

	"github.com/larder/larder/derived/remote/internal/httperr"
	"github.com/larder/larder/internal/errs"
)

// configure never quotes the URL: in a malformed one, any part may be a secret.
func (r *Remote) configure(baseURL string, opts Options) error {
	u, err := url.Parse(baseURL)
	basic := opts.Username != "" || opts.Password != ""
	switch {
	case err != nil || u.Fragment != "" || strings.Contains(u.Opaque+u.EscapedPath()+u.RawQuery, "@"):
		// A slash in a password ends the host early, and can leave a valid URL.
		return errors.New("the URL is malformed; percent-encode any of / ? # @ % in its password or path")
	case u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return errors.New("the URL must start with http:// or https:// and a host")
	case basic && u.User != nil:
		return errors.New("both the URL and Options.Username or Options.Password give credentials")
	case opts.Token != "" && (basic || u.User != nil):
		return errors.New("a bearer token (Options.Token) cannot be combined with a user name or password")
	case strings.ContainsFunc(opts.Token, func(c rune) bool { return c <= ' ' || c >= unicode.MaxASCII }):
		return errors.New("the bearer token (Options.Token) holds white space or a character outside printable ASCII")
	}
	if u.User != nil {
		basic, opts.Username = true, u.User.Username()
		opts.Password, _ = u.User.Password()
	}
	if strings.Contains(opts.Username, ":") {
		return errors.New("the user name (Options.Username) holds a colon")
	}
	u.User = nil
	r.base, r.private = *u, make(http.Header)
	r.secrets = []string{opts.Token, opts.Password, u.RawQuery}
	if basic {
		encoded := base64.StdEncoding.EncodeToString([]byte(opts.Username + ":" + opts.Password))
		r.private.Set("Authorization", "Basic "+encoded)
		r.secrets = append([]string{encoded}, r.secrets...)
	} else if opts.Token != "" {
		r.private.Set("Authorization", "Bearer "+opts.Token)
	}
	if opts.Header != nil {
		return r.addFields(*opts.Header)
	}
	return nil
}

const maxRedirects = 10

// checkRedirect is stricter than net/http, which passes credentials on to other
// ports, to subdomains and from https to http.
func (r *Remote) checkRedirect(req *http.Request, via []*http.Request) error {
	// 301, 302 and 303 turn a PUT into a GET, whose success would store nothing.
	if req.Method != via[0].Method || len(via) >= maxRedirects {
		return http.ErrUseLastResponse
	}
	if r.base.Scheme == "https" && req.URL.Scheme != "https" {
		return errs.Because(errs.Invalid, "refusing a redirect away from https")
	}
	req.Header.Del("Referer") // it would carry the query
	if req.URL.Scheme != r.base.Scheme || !strings.EqualFold(req.URL.Host, r.base.Host) {
		for name := range r.private {
			req.Header.Del(name)
		}
		if req.URL.RawQuery == r.base.RawQuery { // as after nginx's "return 307 https://other$request_uri"
			req.URL.RawQuery = ""
		}
	}
	return nil
}

// redact removes secrets from an error of net/http, which quotes the URL and
// whatever it could not parse of the answer.
func (r *Remote) redact(err error) error {
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		err = withURL.Err
	}
	unreachable, text := httperr.IsUnreachable(err), err.Error()
	for _, secret := range r.secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "xxxxx")
		}
	}
	// A missing socket or certificate must not pass for a missing stream.
	if text != err.Error() || errors.Is(err, fs.ErrNotExist) {
		err = errors.New(text)
	}
	if unreachable {
		return httperr.Unreachable(err)
	}
	return err
}

// A redactedBody covers what follows the header: trailers can be quoted too.
type redactedBody struct {
	io.ReadCloser
	remote *Remote
}

func (b redactedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // an error that wraps io.EOF is a broken connection
		err = b.remote.redact(err)
	}
	return n, err
}
