package main

import (
	"cmp"
	"context"
	"flag"
	"log/slog"
	"net/url"
	"os"
	"strconv"
	"strings"

	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/remote/httpremote"
	"github.com/larder/larder/derived/remote/s3remote"
)

// remoteFlags choose the shared tier. The URL may hold a password, so no
// message quotes it, and it is no flag's default, which -h would print.
type remoteFlags struct {
	url      string
	readOnly bool
}

func (r *remoteFlags) define(flags *flag.FlagSet) {
	r.url = os.Getenv("LARDER_REMOTE")
	flags.Func("remote", "share objects through this http://, https:// or s3://bucket/prefix `URL`\n"+
		"(default $LARDER_REMOTE; empty for none; $LARDER_REMOTE_TOKEN is a bearer token)",
		func(s string) error {
			r.url = s
			return nil
		})
	// A misspelt value errs on the safe side.
	readOnly, err := strconv.ParseBool(cmp.Or(os.Getenv("LARDER_REMOTE_READ_ONLY"), "false"))
	flags.BoolVar(&r.readOnly, "remote-read-only", readOnly || err != nil,
		"fetch from the remote and never upload (or set LARDER_REMOTE_READ_ONLY=1)")
}

// open returns nil if there is to be no remote. It does not touch the network.
func (r remoteFlags) open(ctx context.Context, logger *slog.Logger) (derived.Remote, error) {
	if r.url == "" {
		return nil, nil
	}
	scheme, _, _ := strings.Cut(r.url, "://")
	switch strings.ToLower(scheme) {
	case "http", "https":
		remote, err := httpremote.New(r.url, httpremote.Options{Token: os.Getenv("LARDER_REMOTE_TOKEN")})
		if err != nil {
			return nil, usageError("-remote: " + err.Error())
		}
		return remote, nil
	case "s3":
		return openS3(ctx, r.url, logger)
	}
	return nil, usageError("-remote must begin with http://, https:// or s3://")
}

func openS3(ctx context.Context, rawURL string, logger *slog.Logger) (derived.Remote, error) {
	u, err := url.Parse(rawURL)
	if err != nil || u.Host == "" || strings.ContainsAny(rawURL, "@?#") || strings.Contains(u.Host, ":") {
		return nil, usageError("-remote: want s3://bucket/prefix; the credentials, region and endpoint come from the AWS_ variables and files")
	}
	cfg, err := config.LoadDefaultConfig(ctx)
	if err != nil {
		// The same command line may be right on the machine next door.
		logger.Warn("going on without the remote", "err", err)
		return nil, nil
	}
	client := s3.NewFromConfig(cfg, func(o *s3.Options) {
		o.Region = cmp.Or(o.Region, "us-east-1")
		// Stores other than Amazon's seldom have a DNS name for each bucket.
		o.UsePathStyle = o.BaseEndpoint != nil
	})
	remote, err := s3remote.New(client, u.Host, strings.TrimPrefix(u.Path, "/"))
	if err != nil {
		return nil, usageError("-remote: " + err.Error())
	}
	return remote, nil
}
