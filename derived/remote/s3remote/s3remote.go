package s3remote

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/larder/larder/derived/remote/internal/coding"
	"github.com/larder/larder/internal/errs"
)

// A Remote is a derived.Remote in an S3 bucket. It is safe for concurrent use.
type Remote struct {
	client *s3.Client
	bucket string
	prefix string // empty, or ends in a slash

	partSize int64 // the least; tests lower it
}

// maxBackoff keeps the SDK's pauses between retries, which can be seconds long,
// from looking like a stall.
const maxBackoff = 250 * time.Millisecond

// maxIdleConns is above the cache's fetches and uploads together. With the SDK's
// ten, most of those would each pay for a TLS handshake.
const maxIdleConns = 160

// New returns a Remote that keeps its streams in bucket, in the folder named by
// prefix, which may be empty. It does no I/O. Its errors match [io/fs.ErrInvalid].
//
// The Remote works on a copy of client that retries promptly, sends only the
// checksums that S3 requires (the cache has its own, and not every store knows
// the optional ones), leaves Accept-Encoding unsigned, which Google Cloud
// Storage needs, and follows no redirect. If the client's HTTPClient is
// neither the SDK's nor an [http.Client], redirects are up to it.
func New(client *s3.Client, bucket, prefix string) (*Remote, error) {
	switch {
	case client == nil:
		return nil, errs.Wrap("s3remote", "new", "", errs.Because(errs.Invalid, "the client is nil"))
	case bucket == "":
		return nil, errs.Wrap("s3remote", "new", "", errs.Because(errs.Invalid, "the bucket's name is empty"))
	}
	prefix = strings.Trim(prefix, "/")
	if prefix != "" {
		prefix += "/"
	}
	client = s3.New(client.Options(), func(o *s3.Options) {
		o.HTTPClient = withoutRedirects(o.HTTPClient)
		o.Retryer = retry.AddWithMaxBackoffDelay(o.Retryer, maxBackoff)
		o.Credentials = markingFailures(o.Credentials)
		o.APIOptions = append(slices.Clip(o.APIOptions), suitOtherStores)
		o.ContinueHeaderThresholdBytes = cmp.Or(o.ContinueHeaderThresholdBytes, -1) // some gateways refuse Expect
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
	})
	return &Remote{client, bucket, prefix, minPartSize}, nil
}

// String returns the bucket and prefix as an s3:// URL.
func (r *Remote) String() string { return "s3://" + r.bucket + "/" + r.prefix }

// withoutRedirects keeps the signature and the session token from other hosts.
// Nothing is lost, since a signature is valid for one host and path only.
func withoutRedirects(client s3.HTTPClient) s3.HTTPClient {
	var plain http.Client
	switch c := client.(type) {
	case *awshttp.BuildableClient:
		transport := c.GetTransport() // a copy
		transport.MaxIdleConns = max(transport.MaxIdleConns, maxIdleConns)
		transport.MaxIdleConnsPerHost = max(transport.MaxIdleConnsPerHost, maxIdleConns)
		plain = http.Client{Transport: transport, Timeout: c.GetTimeout()}
	case *http.Client:
		plain = *c
	default:
		return client
	}
	plain.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &plain
}

// Get opens the stream stored under key. If the bucket lacks it, the error
// matches [io/fs.ErrNotExist].
func (r *Remote) Get(ctx context.Context, key string) (io.ReadCloser, error) {
	out, err := r.client.GetObject(ctx, &s3.GetObjectInput{Bucket: &r.bucket, Key: r.key(key)})
	switch {
	case absent(err):
		return nil, r.wrap("get", key, errs.NotFound)
	case err != nil:
		return nil, r.wrap("get", key, explain(err))
	}
	body, err := coding.Decode(out.Body, aws.ToString(out.ContentEncoding))
	if errors.Is(err, fs.ErrInvalid) {
		return out.Body, nil // some stores keep a label such as aws-chunked on plain bytes
	}
	if err != nil {
		_ = out.Body.Close() // it was only read
		return nil, r.wrap("get", key, err)
	}
	return body, nil
}

// Has reports whether a stream is stored under key.
func (r *Remote) Has(ctx context.Context, key string) (bool, error) {
	_, err := r.client.HeadObject(ctx, &s3.HeadObjectInput{Bucket: &r.bucket, Key: r.key(key)})
	if err == nil || absent(err) {
		return err == nil, nil
	}
	return false, r.wrap("head", key, explain(err))
}

// Put stores body under key, in several parts at once if it is over 64 MiB. If
// the store refuses its size, the error matches derived.ErrTooLarge.
func (r *Remote) Put(ctx context.Context, key string, body *io.SectionReader) error {
	var err error
	if body.Size() > partsAtOnce*r.partSize {
		err = r.putParts(ctx, r.key(key), body)
	} else {
		_, err = r.client.PutObject(ctx, &s3.PutObjectInput{
			Bucket:        &r.bucket,
			Key:           r.key(key),
			Body:          io.NewSectionReader(body, 0, body.Size()),
			ContentLength: new(body.Size()),
		})
	}
	if err != nil {
		return r.wrap("put", key, explain(err))
	}
	return nil
}

func (r *Remote) key(key string) *string { return new(r.prefix + key) }

func (r *Remote) wrap(op, key string, err error) error {
	return errs.Wrap("s3remote", op, r.bucket+"/"+r.prefix+key, err)
}
