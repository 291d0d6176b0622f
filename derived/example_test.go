package derived_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/larder/larder/derived"
)

// openExample opens a cache in a new temporary folder.
func openExample() (cache *derived.Cache, dir string, cleanUp func()) {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	cache, err = derived.Open(filepath.Join(dir, "cache"), derived.Options{})
	if err != nil {
		log.Fatal(err)
	}
	return cache, dir, func() {
		if err := errors.Join(cache.Close(), os.RemoveAll(dir)); err != nil {
			log.Fatal(err)
		}
	}
}

// A build step runs once, however many times and in however many processes it is asked for.
func Example() {
	cache, dir, cleanUp := openExample()
	defer cleanUp()
	ctx := context.Background()

	// The attributes must cover everything that the result depends on.
	opts := derived.SaveOptions{Attrs: derived.Attrs{"source": "9f86d081", "flags": "-O2"}}
	compile := func(_ context.Context, path string) error {
		fmt.Println("compiling")
		return os.WriteFile(path, []byte("machine code"), 0o644)
	}
	for range 2 {
		h, err := cache.GetOrBuild(ctx, "main.o", opts, compile)
		if err != nil {
			log.Fatal(err)
		}
		err = h.Restore(ctx, filepath.Join(dir, "build", "main.o"), derived.RestoreOptions{})
		if err := errors.Join(err, h.Close()); err != nil {
			log.Fatal(err)
		}
		fmt.Println("restored", h.Size, "bytes")
	}
	// Output:
	// compiling
	// restored 12 bytes
	// restored 12 bytes
}

func ExampleCache_Get() {
	cache, _, cleanUp := openExample()
	defer cleanUp()
	ctx := context.Background()

	opts := derived.SaveOptions{Attrs: derived.Attrs{"lang": "en"}, Storage: derived.Compressed}
	if _, err := cache.Save(ctx, "manual", strings.NewReader("Read me.\n"), opts); err != nil {
		log.Fatal(err)
	}
	for _, lang := range []string{"en", "fr"} {
		h, err := cache.Get(ctx, "manual", derived.Attrs{"lang": lang})
		if errors.Is(err, derived.ErrNotFound) {
			fmt.Println(err)
			continue
		} else if err != nil {
			log.Fatal(err)
		}
		_, err = io.Copy(os.Stdout, h)
		if err := errors.Join(err, h.Close()); err != nil {
			log.Fatal(err)
		}
	}
	// Output:
	// Read me.
	// derived: get "manual": not found
}

// EvictBy keeps the latest build for each platform, however often one of them is rebuilt.
func ExampleSaveOptions() {
	cache, _, cleanUp := openExample()
	defer cleanUp()

	for commit, platform := range []string{"windows", "linux", "linux", "linux"} {
		opts := derived.SaveOptions{
			Attrs:   derived.Attrs{"platform": platform, "commit": fmt.Sprint(commit)},
			EvictBy: "platform",
		}
		if _, err := cache.Save(context.Background(), "server", strings.NewReader("a program"), opts); err != nil {
			log.Fatal(err)
		}
	}
	for o, err := range cache.Find(derived.Query{Name: "server"}) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(o.Attrs)
	}
	// Output:
	// map[commit:0 platform:windows]
	// map[commit:3 platform:linux]
}

func ExampleTyped() {
	cache, _, cleanUp := openExample()
	defer cleanUp()

	type summary struct{ Imports []string }
	summaries, err := derived.NewTyped[summary](cache)
	if err != nil {
		log.Fatal(err)
	}
	opts := derived.SaveOptions{Attrs: derived.Attrs{"source": "2c26b46b"}}
	for range 2 {
		s, err := summaries.GetOrLoad(context.Background(), "main.go", opts, func(context.Context) (summary, error) {
			fmt.Println("parsing")
			return summary{Imports: []string{"fmt", "os"}}, nil
		})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(s.Imports)
	}
	// Output:
	// parsing
	// [fmt os]
	// [fmt os]
}
