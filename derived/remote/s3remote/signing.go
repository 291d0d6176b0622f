package s3remote

import (
	"context"
	"strings"

	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

// suitOtherStores changes two habits of the SDK that only Amazon is sure to accept.
//
// It moves Accept-Encoding from before the signing to after it. Google's front end,
// and other proxies, rewrite the field before the store checks the signature. It is
// still sent, or net/http would ask for gzip.
//
// It also drops the parameter x-id, which only repeats the operation's name.
func suitOtherStores(stack *middleware.Stack) error {
	const field, signing = "Accept-Encoding", "Signing"
	if _, signs := stack.Finalize.Get(signing); !signs {
		return nil
	}
	remove := editRequest("larder.RemoveExtras", func(r *smithyhttp.Request) {
		r.Header.Del(field)
		query := r.URL.Query()
		query.Del("x-id")
		r.URL.RawQuery = strings.ReplaceAll(query.Encode(), "+", "%20")
	})
	if err := stack.Finalize.Insert(remove, signing, middleware.Before); err != nil {
		return err
	}
	set := editRequest("larder.SetAcceptEncoding", func(r *smithyhttp.Request) { r.Header.Set(field, "identity") })
	return stack.Finalize.Insert(set, signing, middleware.After)
}

func editRequest(id string, edit func(*smithyhttp.Request)) middleware.FinalizeMiddleware {
	return middleware.FinalizeMiddlewareFunc(id, func(ctx context.Context, in middleware.FinalizeInput, next middleware.FinalizeHandler) (middleware.FinalizeOutput, middleware.Metadata, error) {
		if r, ok := in.Request.(*smithyhttp.Request); ok {
			edit(r)
		}
		return next.HandleFinalize(ctx, in)
	})
}
