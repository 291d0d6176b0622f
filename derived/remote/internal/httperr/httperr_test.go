package httperr_test

import (
	"errors"
	"io/fs"
	"math"
	"net/http"
	"testing"
	"time"

	"github.com/larder/larder/derived/remote/internal/httperr"
	"github.com/larder/larder/internal/check"
)

func TestEachStatusGetsItsMark(t *testing.T) {
	const date = "Sun, 06 Nov 1994 08:49:37 GMT"
	for _, tc := range []struct {
		status     int
		retryAfter string
		want       string
	}{
		{429, "", "wait 0s"},
		{429, " 3 ", "wait 3s"},
		{429, "-1", "wait 0s"},
		{429, "99999999999999999999", "wait " + (math.MaxUint32 * time.Second).String()},
		{503, "Sun, 06 Nov 1994 08:49:47 GMT", "wait 10s"},
		{503, "Sunday, 06-Nov-94 08:49:00 GMT", "wait 0s"},
		{503, "soon", "passing"},
		{408, "", "passing"},
		{500, "", "passing"},
		{401, "", "permission"},
		{403, "1", "permission"},
		{302, "", "invalid"},
		{400, "", "invalid"},
		{507, "", "invalid"},
	} {
		cause := errors.New("cause")
		err := httperr.ForStatus(cause, tc.status, http.Header{"Retry-After": {tc.retryAfter}, "Date": {date}})
		check.Is(t, err, cause)
		var throttled interface{ RetryAfter() time.Duration }
		got := "passing"
		switch {
		case errors.As(err, &throttled):
			got = "wait " + throttled.RetryAfter().String()
		case errors.Is(err, fs.ErrPermission):
			got = "permission"
		case errors.Is(err, fs.ErrInvalid):
			got = "invalid"
		}
		check.Equal(t, http.StatusText(tc.status)+" "+tc.retryAfter, got, tc.want)
	}
}
