// Httpcache fetches a URL and prints its body. It keeps responses on disk, and
// on later runs asks the server only whether they have changed.
//
//	go run ./docs/examples/httpcache [-dir folder] URL
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"path/filepath"

	"github.com/larder/larder/lrudisk"
)

func main() {
	log.SetFlags(0)
	dir := flag.String("dir", "", "the cache's `folder` (default: larder-httpcache in the user's cache folder)")
	flag.Parse()
	if flag.NArg() != 1 {
		log.Fatal("usage: httpcache [-dir folder] URL")
	}
	if *dir == "" {
		base, err := os.UserCacheDir()
		if err != nil {
			log.Fatal(err)
		}
		*dir = filepath.Join(base, "larder-httpcache")
	}
	if err := fetch(*dir, flag.Arg(0), os.Stdout, os.Stderr); err != nil {
		log.Fatal(err)
	}
}

func fetch(dir, url string, out, status io.Writer) (err error) {
	cache, err := lrudisk.Open(dir, lrudisk.Options{MaxBytes: 100 << 20, ValueCount: valueCount})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cache.Close()) }()

	client := http.Client{Transport: &transport{cache, http.DefaultTransport}}
	resp, err := client.Get(url)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, resp.Body.Close()) }()
	fmt.Fprintf(status, "%d, from the cache: %t\n", resp.StatusCode, resp.Header.Get(hitHeader) != "")
	_, err = io.Copy(out, resp.Body)
	return err
}
