package lrudisk_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/larder/larder/lrudisk"
)

// scratch opens a cache in a temporary directory.
func scratch(opts lrudisk.Options) (cache *lrudisk.Cache, remove func()) {
	dir, err := os.MkdirTemp("", "lrudisk")
	exitOn(err)
	cache, err = lrudisk.Open(dir, opts)
	exitOn(err)
	return cache, func() { exitOn(errors.Join(cache.Close(), os.RemoveAll(dir))) }
}

func exitOn(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	dir, err := os.MkdirTemp("", "thumbnails")
	exitOn(err)
	defer func() { exitOn(os.RemoveAll(dir)) }()

	cache, err := lrudisk.Open(dir, lrudisk.Options{MaxBytes: 50 << 20})
	exitOn(err)
	defer func() { exitOn(cache.Close()) }()

	key := lrudisk.Key("https://example.com/cat.jpg")
	if _, err := cache.Get(key); errors.Is(err, lrudisk.ErrNotFound) {
		exitOn(cache.Set(key, []byte("a small cat")))
	}

	snapshot, err := cache.Get(key)
	exitOn(err)
	data, err := snapshot.Bytes(0)
	exitOn(err)
	exitOn(snapshot.Close())
	fmt.Printf("%s\n", data)
	// Output: a small cat
}

// A download goes to its user and into the cache at once. Trouble with the
// cache does not disturb it, and shows only in Commit.
func ExampleCache_Edit() {
	cache, remove := scratch(lrudisk.Options{MaxBytes: 1 << 20, ValueCount: 2})
	defer remove()
	download := strings.NewReader("hello, world\n")

	editor, err := cache.Edit("greeting")
	exitOn(err)
	defer func() { exitOn(editor.Abort()) }()
	exitOn(editor.Set(0, []byte("text/plain")))
	body, err := editor.Writer(1)
	exitOn(err)
	_, err = io.Copy(os.Stdout, io.TeeReader(download, body))
	exitOn(err)
	exitOn(editor.Commit())

	fmt.Println(cache.Size(), "bytes cached")
	// Output:
	// hello, world
	// 23 bytes cached
}

func ExampleCache_Keys() {
	cache, remove := scratch(lrudisk.Options{MaxBytes: 1 << 20, MaxEntries: 2})
	defer remove()

	for _, key := range []string{"a", "b", "a", "c"} {
		exitOn(cache.Set(key, []byte("value")))
	}
	exitOn(cache.Flush()) // wait for eviction
	fmt.Println(slices.Collect(cache.Keys()))
	// Output: [a c]
}

// An update that rests on what a snapshot showed is refused if someone else
// got there first.
func ExampleSnapshot_Edit() {
	cache, remove := scratch(lrudisk.Options{MaxBytes: 1 << 20})
	defer remove()
	exitOn(cache.Set("page", []byte("first")))

	snapshot, err := cache.Get("page")
	exitOn(err)
	defer func() { exitOn(snapshot.Close()) }()
	exitOn(cache.Set("page", []byte("second")))

	data, err := snapshot.Bytes(0)
	exitOn(err)
	fmt.Printf("%s\n", data)
	_, err = snapshot.Edit()
	fmt.Println(err)
	// Output:
	// first
	// lrudisk: edit "page": entry has changed or been removed
}

func ExampleTyped_GetOrLoad() {
	cache, remove := scratch(lrudisk.Options{MaxBytes: 1 << 20})
	defer remove()

	type tile struct{ Zoom, X, Y int }
	labels, err := lrudisk.NewTyped[tile, []string](cache, "labels")
	exitOn(err)

	for range 2 {
		names, err := labels.GetOrLoad(context.Background(), tile{12, 2046, 1362}, func(context.Context) ([]string, error) {
			fmt.Println("loading")
			return []string{"Soho", "Thames"}, nil
		})
		exitOn(err)
		fmt.Println(names)
	}
	// Output:
	// loading
	// [Soho Thames]
	// [Soho Thames]
}

// Concurrent requests for a key share one download, and ranges are served from it.
func ExampleCache_GetOrFill() {
	cache, remove := scratch(lrudisk.Options{MaxBytes: 1 << 20, TTL: time.Hour, Pack: true})
	defer remove()

	handler := func(w http.ResponseWriter, r *http.Request) {
		snapshot, err := cache.GetOrFill(r.Context(), lrudisk.Key(r.URL.Path), func(_ context.Context, e *lrudisk.Editor) error {
			fmt.Println("downloading")
			return e.Set(0, []byte("hello, world"))
		})
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		defer func() { exitOn(snapshot.Close()) }()
		http.ServeContent(w, r, r.URL.Path, snapshot.Committed(), snapshot.ReadSeeker(0))
	}

	for _, span := range []string{"bytes=0-4", "bytes=7-"} {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/greeting.txt", nil)
		r.Header.Set("Range", span)
		handler(w, r)
		fmt.Println(w.Code, w.Body)
	}
	// Output:
	// downloading
	// 206 hello
	// 206 world
}

// In a rolling restart the new process waits until the old one has closed the cache.
func ExampleOpenContext() {
	dir, err := os.MkdirTemp("", "lrudisk")
	exitOn(err)
	defer func() { exitOn(os.RemoveAll(dir)) }()
	opts := lrudisk.Options{MaxBytes: 1 << 20}
	old, err := lrudisk.Open(dir, opts)
	exitOn(err)
	go func() { exitOn(errors.Join(old.Set("last", []byte("words")), old.Close())) }()

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	cache, err := lrudisk.OpenContext(ctx, dir, opts)
	exitOn(err)
	fmt.Println(slices.Collect(cache.Keys()))
	exitOn(cache.Close())
	// Output: [last]
}

// A cache that was filled when an image was built is read where nothing can be written.
func ExampleOpen_readOnly() {
	dir, err := os.MkdirTemp("", "lrudisk")
	exitOn(err)
	defer func() { exitOn(os.RemoveAll(dir)) }()
	built, err := lrudisk.Open(dir, lrudisk.Options{MaxBytes: 1 << 20, Pack: true})
	exitOn(err)
	exitOn(errors.Join(built.Set("shipped", []byte("value")), built.Close()))

	cache, err := lrudisk.Open(dir, lrudisk.Options{ReadOnly: true})
	exitOn(err)
	fmt.Println(slices.Collect(cache.Keys()), errors.Is(cache.Set("new", nil), lrudisk.ErrReadOnly))
	exitOn(cache.Close())
	// Output: [shipped] true
}
