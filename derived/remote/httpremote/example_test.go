package httpremote_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"os"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/remote/httpremote"
	"github.com/larder/larder/internal/remotetest"
)

// Two machines want the same object, and only the first builds it.
func Example() {
	server := httptest.NewServer(new(remotetest.Store)) // stands in for the team's server
	defer server.Close()

	remote, err := httpremote.New(server.URL+"/cache", httpremote.Options{Token: os.Getenv("CACHE_TOKEN")})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = remote.Close() }()

	for _, machine := range []string{"ci", "laptop"} {
		dir, err := os.MkdirTemp("", machine)
		if err != nil {
			log.Fatal(err)
		}
		defer func() { _ = os.RemoveAll(dir) }()
		cache, err := derived.Open(dir, derived.Options{Remote: remote})
		if err != nil {
			log.Fatal(err)
		}
		h, err := cache.GetOrBuild(context.Background(), "parser.o", derived.SaveOptions{},
			func(_ context.Context, path string) error {
				fmt.Println(machine, "builds it")
				return os.WriteFile(path, []byte("object code"), 0o644)
			})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(machine, "has", h.Size, "bytes")
		_ = h.Close()
		_ = cache.Close() // waits for the upload
	}
	// Output:
	// ci builds it
	// ci has 11 bytes
	// laptop has 11 bytes
}
