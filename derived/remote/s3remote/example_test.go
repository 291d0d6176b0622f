package s3remote_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/remote/s3remote"
)

// A cache uploads to a store with a path-style endpoint. For Amazon's own, make
// the client with s3.NewFromConfig and config.LoadDefaultConfig instead.
func Example() {
	server := httptest.NewServer(new(s3remote.MockS3)) // stands in for the store
	defer server.Close()

	client := s3.New(s3.Options{
		BaseEndpoint: &server.URL,
		UsePathStyle: true,
		Region:       "us-east-1",
		Credentials:  credentials.NewStaticCredentialsProvider("access", "secret", ""),
	})
	remote, err := s3remote.New(client, "team-builds", "larder")
	if err != nil {
		log.Fatal(err)
	}

	dir, err := os.MkdirTemp("", "cache")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	cache, err := derived.Open(dir, derived.Options{Remote: remote})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = cache.Close() }()

	ctx := context.Background()
	obj, err := cache.Save(ctx, "parser.o", strings.NewReader("object code"), derived.SaveOptions{})
	if err != nil {
		log.Fatal(err)
	}
	if err := cache.Remove(obj.ID); err != nil { // removes only the local copy
		log.Fatal(err)
	}
	h, err := cache.Get(ctx, "parser.o", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = h.Close() }()
	fmt.Println("fetched", h.Size, "bytes")
	// Output: fetched 11 bytes
}
