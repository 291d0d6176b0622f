package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/larder/larder/derived"
	sortedmap "github.com/larder/larder/map"
)

// A site is one build of the pages and the index.
type site struct {
	dir     string
	library *library
	pages   *derived.Cache

	mu       sync.Mutex
	index    sortedmap.Map[indexKey, string] // to the symbol's file and line
	done     int
	reported time.Time
}

// Struct keys sort field by field, so a name's declarations lie together.
type indexKey struct{ Name, Package string }

func buildSite(ctx context.Context, src, work string, report io.Writer) (err error) {
	s := site{dir: filepath.Join(work, "site"), reported: time.Now()}
	s.library, err = openLibrary(src, work)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.library.close()) }()
	s.pages, err = derived.Open(filepath.Join(work, "pages"), derived.Options{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.pages.Close()) }()
	before := s.pages.Stats() // the counters include earlier runs

	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for dir := range s.library.files.Keys() {
		group.Go(func() error { return s.addPackage(ctx, dir) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	index, err := s.index.MarshalBinary()
	if err != nil {
		return err
	}

	digests, parsed, packages, pages := s.library.digests.Stats(), s.library.disk.Stats(), s.library.packages.Stats(), s.pages.Stats()
	const row = "  %-9s  %-12s %6d hits %6d misses\n"
	fmt.Fprintf(report, row, "metacache", "file digests", digests.Hits, digests.Misses)
	fmt.Fprintf(report, row, "lrudisk", "parsed files", parsed.Hits, parsed.Misses)
	fmt.Fprintf(report, row, "memcache", "packages", packages.Hits, packages.Misses)
	fmt.Fprintf(report, row, "derived", "pages", pages.Hits-before.Hits, pages.Misses-before.Misses)
	fmt.Fprintf(report, "  %-9s  %-12s %6d symbols in %d bytes\n", "sortedmap", "index", s.index.Len(), len(index))
	return os.WriteFile(filepath.Join(s.dir, "symbols.index"), index, 0o666)
}

func (s *site) addPackage(ctx context.Context, dir string) error {
	p := page{Path: dir}
	var err error
	p.Package, err = s.library.load(ctx, dir)
	if err != nil {
		return err
	}
	inputs := sha256.New()
	inputs.Write(p.Package.Digest[:])
	for _, path := range p.Package.Imports {
		if imported, ok := s.library.resolve(path); ok {
			other, err := s.library.load(ctx, imported)
			if err != nil {
				return err
			}
			p.Imports = append(p.Imports, link{imported, other.Synopsis})
			fmt.Fprintf(inputs, "%q %q\n", imported, other.Synopsis)
		}
	}
	s.addToIndex(dir, p.Package.Symbols)

	// The attribute names all that the page was made from.
	built, err := s.pages.GetOrBuild(ctx, dir, derived.SaveOptions{
		Attrs:   derived.Attrs{"inputs": fmt.Sprintf("%x", inputs.Sum(nil)), "builder": builderVersion},
		Storage: derived.Compressed,
	}, func(_ context.Context, path string) error { return p.write(path) })
	if err != nil {
		return err
	}
	target := filepath.Join(s.dir, dir, "index.html")
	err = built.Restore(ctx, target, derived.RestoreOptions{})
	return errors.Join(err, built.Close())
}

func (s *site) addToIndex(dir string, symbols []symbol) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, sym := range symbols {
		s.index.Set(indexKey{sym.Name, dir}, fmt.Sprintf("%s:%d", sym.File, sym.Line))
	}
	s.done++
	if time.Since(s.reported) > time.Second {
		fmt.Fprintf(os.Stderr, "  ... %d of %d packages\n", s.done, s.library.files.Len())
		s.reported = time.Now()
	}
}

// takeSite returns a digest of the site's names and contents, and removes it.
func takeSite(work string) (digest, error) {
	dir, sum := filepath.Join(work, "site"), sha256.New()
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := os.ReadFile(path)
		fmt.Fprintf(sum, "%q %x\n", strings.TrimPrefix(path, dir), sha256.Sum256(content))
		return err
	})
	return digest(sum.Sum(nil)), errors.Join(err, os.RemoveAll(dir))
}
