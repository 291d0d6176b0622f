package metacache_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/larder/larder/metacache"
)

// scratchDir keeps the examples out of the user's cache folder.
func scratchDir() (dir string, remove func()) {
	dir, err := os.MkdirTemp("", "metacache")
	if err != nil {
		log.Fatal(err)
	}
	return dir, func() { _ = os.RemoveAll(dir) }
}

func Example() {
	dir, remove := scratchDir()
	defer remove()

	// A real program declares the cache at package level, and is run twice.
	run := func() {
		lengths := metacache.New[string, int]("lengths", metacache.Fixed("v1"), metacache.Options{Dir: dir})

		n, cached := lengths.Get("larder")
		if !cached {
			n = len("larder")
			lengths.Set("larder", n)
		}
		fmt.Println(n, cached)
	}
	run()
	run()
	// Output:
	// 6 false
	// 6 true
}

func ExampleCache_GetOrLoad() {
	dir, remove := scratchDir()
	defer remove()
	type outline struct{ Words []string }
	outlines := metacache.New[string, outline]("outlines", metacache.Executable, metacache.Options{Dir: dir})

	const text = "may forget never lies"
	for range 2 {
		o, err := outlines.GetOrLoad(context.Background(), text, func(context.Context) (outline, error) {
			fmt.Println("parsing")
			return outline{strings.Fields(text)}, nil
		})
		fmt.Println(len(o.Words), err)
	}
	fmt.Printf("%+v\n", outlines.Stats())
	// Output:
	// parsing
	// 4 <nil>
	// 4 <nil>
	// {Hits:1 Misses:1}
}

// A linter's findings hold for one version of its rules and its configuration.
func ExampleCache_Revalidate() {
	dir, remove := scratchDir()
	defer remove()
	config := filepath.Join(dir, "lint.yml")
	findings := metacache.New[string, int]("findings",
		metacache.Combine(metacache.Fixed("rules 7"), metacache.Files(config)), metacache.Options{Dir: dir})

	configure := func(text string) {
		if err := os.WriteFile(config, []byte(text), 0o666); err != nil {
			log.Fatal(err)
		}
		if err := findings.Revalidate(); err != nil {
			log.Fatal(err)
		}
	}
	configure("strict: true")
	findings.Set("main.go", 3)

	configure("strict: false")
	fmt.Println(findings.Get("main.go"))
	configure("strict: true")
	fmt.Println(findings.Get("main.go"))
	// Output:
	// 0 false
	// 3 true
}

func ExampleCache_All() {
	dir, remove := scratchDir()
	defer remove()
	type position struct {
		File string
		Line int
	}
	notes := metacache.New[position, string]("notes", metacache.Fixed("v1"), metacache.Options{Dir: dir})
	notes.Set(position{"b.go", 1}, "unused import")
	notes.Set(position{"a.go", 10}, "shadowed err")
	notes.Set(position{"a.go", 9}, "missing comment")

	for at, note := range notes.All() {
		fmt.Printf("%s:%d: %s\n", at.File, at.Line, note)
	}
	// Output:
	// a.go:9: missing comment
	// a.go:10: shadowed err
	// b.go:1: unused import
}
