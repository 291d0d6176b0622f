package s3remote

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/larder/larder/derived/remote/internal/httperr"
	"github.com/larder/larder/internal/errs"
)

// A storeError comes from a request to S3. The services that issue credentials
// answer with statuses and codes too, but have no host ID.
type storeError interface {
	error
	HTTPStatusCode() int
	ServiceHostID() string
}

// refusal returns the status with which the store answered and the error code
// of whoever refused, where err has them.
func refusal(err error) (status int, code string) {
	if resp, ok := errors.AsType[storeError](err); ok {
		status = resp.HTTPStatusCode()
	}
	if api, ok := errors.AsType[smithy.APIError](err); ok {
		code = api.ErrorCode()
	}
	return status, code
}

func headerOf(err error) http.Header {
	if answer, ok := errors.AsType[*smithyhttp.ResponseError](err); ok && answer.Response != nil && answer.Response.Response != nil {
		return answer.Response.Header
	}
	return nil
}

// A credentialsError is a failure to obtain credentials, which the SDK marks only in its text.
type credentialsError struct{ error }

func (e credentialsError) Unwrap() error { return e.error }

func markingFailures(provider aws.CredentialsProvider) aws.CredentialsProvider {
	if provider == nil || aws.IsCredentialsProvider(provider, aws.AnonymousCredentials{}) {
		return provider
	}
	return aws.CredentialsProviderFunc(func(ctx context.Context) (aws.Credentials, error) {
		credentials, err := provider.Retrieve(ctx)
		if err != nil {
			return credentials, credentialsError{err}
		}
		return credentials, nil
	})
}

func absent(err error) bool {
	status, code := refusal(err)
	return status == http.StatusNotFound && code != "NoSuchBucket"
}

// explain reduces a refusal to its status and code, since the message that
// comes with them may quote the access key or the token.
func explain(err error) error {
	const answered = "the store answered %d %.64q"
	status, code := refusal(err)
	switch {
	case status == http.StatusRequestEntityTooLarge || code == "EntityTooLarge":
		return errs.Because(errs.TooLarge, answered, status, code)
	case status == http.StatusMovedPermanently || code == "AuthorizationHeaderMalformed":
		return httperr.ForStatus(fmt.Errorf(answered+"; check the client's region", status, code), status, nil)
	case code == "SlowDown" || status == http.StatusServiceUnavailable && code == "ServiceUnavailable":
		// An answer to HEAD has no body, so the SDK makes its code from the status.
		return httperr.Throttled(fmt.Errorf(answered, status, code), headerOf(err))
	case status != 0 && (code == "RequestTimeout" || code == "OperationAborted" || code == "InternalError"):
		return fmt.Errorf(answered, status, code) // these pass, whatever their status
	case status >= http.StatusMultipleChoices || status != 0 && code != "":
		return httperr.ForStatus(fmt.Errorf(answered, status, code), status, headerOf(err))
	case code != "":
		return httperr.Unreachable(fmt.Errorf("the request for credentials was refused with %.64q", code))
	case errors.As(err, new(*processcreds.ProviderError)):
		// The SDK quotes output that it cannot parse, keys and all.
		return httperr.Unreachable(errors.New("the credential_process failed, or printed no valid credentials"))
	case errors.Is(err, fs.ErrNotExist):
		return httperr.Unreachable(errors.New(err.Error())) // a missing file of credentials is not a miss
	case httperr.IsUnreachable(err) || errors.As(err, new(credentialsError)):
		return httperr.Unreachable(err)
	}
	return err
}
