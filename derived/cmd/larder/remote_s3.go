package main

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/remote/s3remote"
)

func openS3(ctx context.Context, s server) (derived.Remote, error) {
	u, err := url.Parse(s.url)
	if err != nil || u.Host == "" || strings.ContainsAny(s.url, "@?#") || strings.Contains(u.Host, ":") {
		return nil, usageError("-remote: want s3://bucket/prefix; the credentials, region and endpoint come from the AWS_ variables and files")
	}
	if s.header.Get("Authorization") != "" {
		return nil, usageError("-remote-header: with s3://, the header Authorization holds the signature and cannot be set")
	}
	// These must be in the configuration, from which the clients that assume roles are made too.
	options := []func(*config.LoadOptions) error{config.WithDefaultRegion("us-east-1")}
	if s.tls != nil {
		options = append(options, config.WithHTTPClient(awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) {
			t.TLSClientConfig = s.tls.Clone()
		})))
	}
	cfg, err := config.LoadDefaultConfig(ctx, options...)
	if err != nil {
		return nil, err
	}
	client := s3.NewFromConfig(cfg, func(o *s3.Options) {
		// Stores other than Amazon's seldom have a DNS name for each bucket.
		o.UsePathStyle = o.BaseEndpoint != nil
		if len(s.header) > 0 {
			o.APIOptions = append(o.APIOptions, func(stack *middleware.Stack) error { return addS3Fields(stack, s.header) })
		}
	})
	remote, err := s3remote.New(client, u.Host, strings.TrimPrefix(u.Path, "/"))
	if err != nil {
		return nil, usageError("-remote: " + err.Error())
	}
	return remote, nil
}

// addS3Fields adds the user's header to one operation. The store's own fields are
// signed, as it demands. Others are not, since a gateway may take its key out.
func addS3Fields(stack *middleware.Stack, header http.Header) error {
	createsObject := stack.ID() == "PutObject" || stack.ID() == "CreateMultipartUpload"
	signed, unsigned := make(http.Header), make(http.Header)
	for name, values := range header {
		switch {
		case describesNewObject(name) && !createsObject:
		case hasAnyPrefix(name, "X-Amz-", "X-Goog-"):
			signed[name] = values
		default:
			unsigned[name] = values
		}
	}
	if err := stack.Finalize.Add(setFields("larder.SignedFields", signed), middleware.Before); err != nil {
		return err
	}
	return stack.Finalize.Add(setFields("larder.UnsignedFields", unsigned), middleware.After)
}

// describesNewObject reports whether S3 takes a field only where an object is created. It refuses a
// GET that has some of these. A customer's own key goes with every request.
func describesNewObject(name string) bool {
	return !strings.HasPrefix(name, "X-Amz-Server-Side-Encryption-Customer-") && hasAnyPrefix(name,
		"X-Amz-Server-Side-Encryption", "X-Amz-Acl", "X-Amz-Grant-", "X-Amz-Storage-Class", "X-Amz-Tagging", "X-Amz-Meta-", "X-Amz-Object-Lock-")
}

func hasAnyPrefix(s string, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(s, prefix) })
}

func setFields(id string, fields http.Header) middleware.FinalizeMiddleware {
	return middleware.FinalizeMiddlewareFunc(id, func(ctx context.Context, in middleware.FinalizeInput, next middleware.FinalizeHandler) (middleware.FinalizeOutput, middleware.Metadata, error) {
		if r, ok := in.Request.(*smithyhttp.Request); ok {
			maps.Copy(r.Header, fields.Clone())
		}
		return next.HandleFinalize(ctx, in)
	})
}
