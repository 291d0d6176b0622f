package main

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/remote/s3remote"
)

func openS3(ctx context.Context, s server) (derived.Remote, error) {
	u, err := url.Parse(s.url)
	if err != nil || u.Host == "" || strings.ContainsAny(s.url, "@?#") || strings.Contains(u.Host, ":") {
		return nil, usageError("-remote: want s3://bucket/prefix; the credentials, region and endpoint come from the AWS_ variables and files")
	}
	// The default must be in the configuration, from which the clients that assume roles are made too.
	cfg, err := config.LoadDefaultConfig(ctx, config.WithDefaultRegion("us-east-1"))
	if err != nil {
		return nil, err
	}
	client := s3.NewFromConfig(cfg, func(o *s3.Options) {
		// Stores other than Amazon's seldom have a DNS name for each bucket.
		o.UsePathStyle = o.BaseEndpoint != nil
		for name, values := range s.header {
			for _, value := range values {
				o.APIOptions = append(o.APIOptions, smithyhttp.AddHeaderValue(name, value))
			}
		}
		if buildable, ok := o.HTTPClient.(*awshttp.BuildableClient); ok && s.tls != nil {
			o.HTTPClient = buildable.WithTransportOptions(func(t *http.Transport) {
				if s.tls.RootCAs == nil && t.TLSClientConfig != nil {
					s.tls.RootCAs = t.TLSClientConfig.RootCAs // from AWS_CA_BUNDLE
				}
				t.TLSClientConfig = s.tls
			})
		}
	})
	remote, err := s3remote.New(client, u.Host, strings.TrimPrefix(u.Path, "/"))
	if err != nil {
		return nil, usageError("-remote: " + err.Error())
	}
	return remote, nil
}
