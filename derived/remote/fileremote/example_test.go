package fileremote_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/remote/fileremote"
)

func Example() {
	root, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(root) }()
	ctx := context.Background()
	on := func(machine string, use func(*derived.Cache) error) {
		remote, err := fileremote.New(filepath.Join(root, "shared"))
		if err != nil {
			log.Fatal(err)
		}
		cache, err := derived.Open(filepath.Join(root, machine), derived.Options{Remote: remote})
		if err != nil {
			log.Fatal(err)
		}
		defer func() { _ = cache.Close() }() // waits for the uploads
		if err := use(cache); err != nil {
			fmt.Println(err)
		}
	}

	on("ci", func(cache *derived.Cache) error {
		_, err := cache.Save(ctx, "greeting", strings.NewReader("built once\n"), derived.SaveOptions{})
		return err
	})
	on("laptop", func(cache *derived.Cache) error {
		h, err := cache.Get(ctx, "greeting", nil)
		if err != nil {
			return err
		}
		defer func() { _ = h.Close() }()
		_, err = io.Copy(os.Stdout, h)
		return err
	})
	// Output: built once
}
