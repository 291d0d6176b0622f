package s3remote

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/larder/larder/internal/awstest"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/errs"
)

func serve(t *testing.T, h http.HandlerFunc) string {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	awstest.Confine(t, server.URL)
	return server.URL
}

func connect(t *testing.T, client *s3.Client) *Remote {
	t.Helper()
	r, err := New(client, "bucket", "/team a/")
	check.OK(t, err)
	r.partSize = mockPartSize
	return r
}

func section(b []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(b), 0, int64(len(b)))
}

// tryAll returns the error of each method.
func tryAll(t *testing.T, r *Remote) map[string]error {
	_, getErr := r.Get(t.Context(), "k")
	_, hasErr := r.Has(t.Context(), "k")
	return map[string]error{"Get": getErr, "Has": hasErr, "Put": r.Put(t.Context(), "k", section([]byte("v")))}
}

func TestStreamsComeBackWholeOrInParts(t *testing.T) {
	for size, parts := range map[int]int{0: 1, 4 * mockPartSize: 1, 4*mockPartSize + 1: 5} {
		var m MockS3
		r := connect(t, newClient(serve(t, m.ServeHTTP), nil))
		_, err := r.Get(t.Context(), "k")
		if found, hasErr := r.Has(t.Context(), "k"); found || hasErr != nil || !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("before Put: Has = %v, %v; Get: %v", found, hasErr, err)
		}
		// An odd period makes every part different.
		want := bytes.Repeat([]byte("0123456789a"), size/11+1)[:size]
		check.OK(t, r.Put(t.Context(), "k", section(want)))
		if found, err := r.Has(t.Context(), "k"); !found || err != nil {
			t.Errorf("after Put: Has = %v, %v", found, err)
		}
		body, err := r.Get(t.Context(), "k")
		check.OK(t, err)
		got := make([]byte, size+1)
		n, _ := io.ReadFull(body, got)
		_ = body.Close()
		m.mu.Lock()
		if stored := len(m.objects["/bucket/team a/k"]); !bytes.Equal(got[:n], want) || stored != parts {
			t.Errorf("got %d of %d bytes, stored in %d parts; want equal bytes and %d parts", n, size, stored, parts)
		}
		m.mu.Unlock()
	}
}

func TestFailedMultipartUploadIsAborted(t *testing.T) {
	for _, want := range []string{"AccessDenied", "context canceled"} {
		ctx, cancel := context.WithCancel(t.Context())
		m := MockS3{refusePart: "1"}
		r := connect(t, newClient(serve(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPut && want != "AccessDenied" {
				cancel()
			}
			m.ServeHTTP(w, r)
		}), nil))
		err := r.Put(ctx, "k", section(make([]byte, 4*mockPartSize+1)))
		cancel()
		m.mu.Lock()
		if !strings.Contains(fmt.Sprint(err), want) || m.parts != nil || len(m.objects) > 0 {
			t.Errorf("Put: %v, want %s; upload left open: %v", err, want, m.parts != nil)
		}
		m.mu.Unlock()
	}
}

func TestPartsKeepToTheLimitsOfS3(t *testing.T) {
	r, err := New(newClient(serve(t, http.NotFound), nil), "bucket", "")
	check.OK(t, err)
	for _, size := range []int64{64<<20 + 1, 5<<30 + 1, maxParts * minPartSize, maxParts*minPartSize + 1, 10_000 * 5 << 30} {
		partSize, n := r.split(size)
		if last := size - (n-1)*partSize; n > 10_000 || partSize < 5<<20 || partSize > 5<<30 || last < 1 || last > partSize {
			t.Errorf("split(%d) = %d parts of %d", size, n, partSize)
		}
	}
}

func TestARefusalNamesItsStatusAndIsNoMiss(t *testing.T) {
	for code, status := range map[string]int{
		"InvalidAccessKeyId": 403, "NoSuchBucket": 404, "EntityTooLarge": 400, "": 413, "SlowDown": 503, "PermanentRedirect": 301,
	} {
		r := connect(t, newClient(serve(t, func(w http.ResponseWriter, _ *http.Request) {
			refuse(w, status, code, accessKey+" "+sessionToken)
		}), nil))
		for method, err := range tryAll(t, r) {
			if method == "Has" && status/100 == 4 && status != 403 {
				continue // an answer to HEAD has no body, and so no code
			}
			text := fmt.Sprint(err)
			if !strings.Contains(text, fmt.Sprint("answered ", status)) || errors.Is(err, fs.ErrNotExist) ||
				errors.Is(err, errs.TooLarge) != (status == 400 || status == 413) ||
				strings.Contains(text, accessKey) || strings.Contains(text, sessionToken) {
				t.Errorf("%s answered with %d %s: %v", method, status, code, err)
			}
		}
	}
}

func TestRedirectsAreNotFollowed(t *testing.T) {
	other := serve(t, func(_ http.ResponseWriter, r *http.Request) { t.Errorf("the other server got %v", r.Header) })
	home := serve(t, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, other, http.StatusTemporaryRedirect)
	})
	for _, httpClient := range []s3.HTTPClient{nil, new(http.Client)} {
		for method, err := range tryAll(t, connect(t, newClient(home, httpClient))) {
			if !strings.Contains(fmt.Sprint(err), "answered 307") {
				t.Errorf("%s through %T: %v", method, httpClient, err)
			}
		}
	}
}

func TestTroubleWithCredentialsIsNeitherAMissNorALeak(t *testing.T) {
	options := newClient(serve(t, new(MockS3).ServeHTTP), nil).Options()
	for want, cause := range map[string]error{
		"does not exist":     fs.ErrNotExist,
		"credential_process": &processcreds.ProviderError{Err: errors.New("parse failed of process output: " + sessionToken)},
		"NoSuchRole": &awshttp.ResponseError{ResponseError: &smithyhttp.ResponseError{ // as from STS or SSO
			Response: &smithyhttp.Response{Response: &http.Response{StatusCode: http.StatusNotFound}},
			Err:      &smithy.GenericAPIError{Code: "NoSuchRole", Message: sessionToken},
		}},
	} {
		options.Credentials = aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			return aws.Credentials{}, cause
		})
		for method, err := range tryAll(t, connect(t, s3.New(options))) {
			if text := fmt.Sprint(err); !strings.Contains(text, want) || strings.Contains(text, sessionToken) || errors.Is(err, fs.ErrNotExist) {
				t.Errorf("%s: %v, want %q", method, err, want)
			}
		}
	}
}

func TestNewRefusesInvalidSettings(t *testing.T) {
	_, noClient := New(nil, "bucket", "")
	_, noBucket := New(newClient(serve(t, http.NotFound), nil), "", "")
	if !errors.Is(noClient, fs.ErrInvalid) || !errors.Is(noBucket, fs.ErrInvalid) {
		t.Errorf("without a client: %v; without a bucket: %v", noClient, noBucket)
	}
}

// Google's front end rewrites the field before the store checks the signature.
func TestAcceptEncodingIsSentButNotSigned(t *testing.T) {
	var m MockS3
	r := connect(t, newClient(serve(t, func(w http.ResponseWriter, r *http.Request) {
		signature := r.Header.Get("Authorization")
		if !strings.Contains(signature, "SignedHeaders=") || strings.Contains(signature, "accept-encoding") || r.Header.Get("Accept-Encoding") != "identity" ||
			r.URL.Query().Has("x-id") {
			t.Errorf("%s: %v", r.Method, r.Header)
		}
		m.ServeHTTP(w, r)
	}), nil))
	check.OK(t, r.Put(t.Context(), "k", section(make([]byte, 4*mockPartSize+1))))
	for _, err := range tryAll(t, r) {
		check.OK(t, err)
	}
}

func TestAnAnswerThatAProxyHasCompressedIsDecoded(t *testing.T) {
	r := connect(t, newClient(serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		compressed := gzip.NewWriter(w)
		fmt.Fprint(compressed, "stream")
		_ = compressed.Close()
	}), nil))
	body := check.Must(r.Get(t.Context(), "k"))
	check.Equal(t, "stream", string(check.Must(io.ReadAll(body))), "stream")
	check.OK(t, body.Close())
}

func TestAnUnknownCodingIsTakenForALabelOnPlainBytes(t *testing.T) {
	r := connect(t, newClient(serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "aws-chunked")
		fmt.Fprint(w, "stream")
	}), nil))
	body := check.Must(r.Get(t.Context(), "k"))
	check.Equal(t, "stream", string(check.Must(io.ReadAll(body))), "stream")
	check.OK(t, body.Close())
}

func TestSlowDownAsksForFewerRequests(t *testing.T) {
	r := connect(t, newClient(serve(t, func(w http.ResponseWriter, _ *http.Request) {
		refuse(w, http.StatusServiceUnavailable, "SlowDown", "")
	}), nil))
	for method, err := range tryAll(t, r) {
		if !errors.As(err, new(interface{ RetryAfter() time.Duration })) {
			t.Errorf("%s: %v", method, err)
		}
	}
}

func TestMain(m *testing.M) {
	awstest.ConfineProcess()
	m.Run()
}
