package s3remote

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"

	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/smithy-go"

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
		return fmt.Errorf(answered+"; check the client's region", status, code)
	case status >= http.StatusMultipleChoices || status != 0 && code != "":
		return fmt.Errorf(answered, status, code)
	case code != "":
		return fmt.Errorf("the request for credentials was refused with %.64q", code)
	case errors.As(err, new(*processcreds.ProviderError)):
		// The SDK quotes output that it cannot parse, keys and all.
		return errors.New("the credential_process failed, or printed no valid credentials")
	case errors.Is(err, fs.ErrNotExist):
		return errors.New(err.Error()) // a missing file of credentials is not a miss
	}
	return err
}
