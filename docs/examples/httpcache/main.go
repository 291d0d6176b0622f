// Httpcache fetches a URL and prints its body. It keeps on disk the responses that
// may be cached, and on later runs asks the server at most whether they have changed. A
// range of bytes is served from the stored body.
//
//	go run ./docs/examples/httpcache [-dir folder] [-range first-last] URL
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/larder/larder/lrudisk"
)

func main() {
	log.SetFlags(0)
	dir := flag.String("dir", "", "the cache's `folder` (default: larder-httpcache in the user's cache folder)")
	span := flag.String("range", "", "print only these `bytes`, such as 100-199")
	flag.Parse()
	if flag.NArg() != 1 {
		log.Fatal("usage: httpcache [-dir folder] [-range first-last] URL")
	}
	if *dir == "" {
		base, err := os.UserCacheDir()
		if err != nil {
			log.Fatal(err)
		}
		*dir = filepath.Join(base, "larder-httpcache")
	}
	if err := fetch(*dir, flag.Arg(0), *span, os.Stdout, os.Stderr); err != nil {
		log.Fatal(err)
	}
}

func fetch(dir, url, span string, out, status io.Writer) (err error) {
	// Another run may have the cache.
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	cache, err := lrudisk.OpenContext(ctx, dir, lrudisk.Options{MaxBytes: 100 << 20, ValueCount: valueCount})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cache.Close()) }()

	client := http.Client{Transport: &transport{cache: cache, next: http.DefaultTransport}}
	req, err := http.NewRequest(http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	if span != "" {
		req.Header.Set("Range", "bytes="+span)
	}
	resp, err := client.Do(req)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, resp.Body.Close()) }()
	fmt.Fprintf(status, "%d, from the cache: %t\n", resp.StatusCode, resp.Header.Get(hitHeader) != "")
	_, err = io.Copy(out, resp.Body)
	return err
}
