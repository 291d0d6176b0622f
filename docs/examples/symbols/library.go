package main

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/larder/larder/lrudisk"
	sortedmap "github.com/larder/larder/map"
	"github.com/larder/larder/memcache"
	"github.com/larder/larder/metacache"
)

// builderVersion must change whenever parsing or the page template does.
const builderVersion = "1"

type digest [sha256.Size]byte

// A stamp stands for a file's content, as it does for make and git.
type stamp struct {
	Path    string
	Size    int64
	ModTime time.Time
}

// A library gives the packages of a source tree, doing no work twice.
type library struct {
	root   string
	module string                          // from go.mod, if there is one
	files  sortedmap.Map[string, []string] // each folder's Go files

	digests  *metacache.Cache[stamp, digest]
	disk     *lrudisk.Cache
	parsed   *lrudisk.Typed[digest, summary]
	packages *memcache.Cache[string, summary]
}

func openLibrary(src, work string) (l *library, err error) {
	l = new(library)
	l.root, err = filepath.Abs(src)
	if err != nil {
		return nil, err
	}
	if err := l.scan(); err != nil {
		return nil, err
	}
	l.digests = metacache.New[stamp, digest]("digests", metacache.Fixed("sha256"), metacache.Options{Dir: work})
	l.packages, err = memcache.New(memcache.Options[string, summary]{MaxCost: 1_000_000})
	if err != nil {
		return nil, err
	}
	l.disk, err = lrudisk.Open(filepath.Join(work, "parsed"), lrudisk.Options{MaxBytes: 256 << 20})
	if err != nil {
		return nil, err
	}
	l.parsed, err = lrudisk.NewTyped[digest, summary](l.disk, "summary"+builderVersion)
	return l, err
}

// close leaves the metacache alone: it needs no clean-up.
func (l *library) close() error { return errors.Join(l.packages.Close(), l.disk.Close()) }

// scan finds the files that the go command would build.
func (l *library) scan() error {
	goMod, _ := os.ReadFile(filepath.Join(l.root, "go.mod")) // a tree need not be a module
	for line := range strings.Lines(string(goMod)) {
		if words := strings.Fields(line); len(words) > 1 && words[0] == "module" {
			l.module = words[1]
		}
	}
	err := fs.WalkDir(os.DirFS(l.root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		base := entry.Name()
		ignored := base == "testdata" || base[0] == '.' || base[0] == '_' || strings.HasSuffix(base, "_test.go")
		if ignored && entry.IsDir() {
			return fs.SkipDir
		}
		if !ignored && entry.Type().IsRegular() && path.Ext(base) == ".go" {
			others, _ := l.files.Get(path.Dir(name))
			l.files.Set(path.Dir(name), append(others, base))
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("reading %q: %w", l.root, err)
	}
	if l.files.Len() == 0 {
		return fmt.Errorf("no Go files under %q", l.root)
	}
	return nil
}

// resolve returns the folder of an imported package, if it is in the tree.
func (l *library) resolve(importPath string) (string, bool) {
	dir := strings.TrimPrefix(importPath, l.module+"/")
	_, ok := l.files.Get(dir)
	return dir, ok
}

// load returns the summary of the package in dir.
func (l *library) load(ctx context.Context, dir string) (summary, error) {
	ref, err := l.packages.GetOrLoad(ctx, dir, func(ctx context.Context) (summary, int64, error) {
		pkg, err := l.merge(ctx, dir)
		return pkg, int64(1 + len(pkg.Symbols)), err
	})
	if err != nil {
		return summary{}, err
	}
	pkg := ref.Value() // plain memory, so it outlives the reference
	return pkg, ref.Release()
}

func (l *library) merge(ctx context.Context, dir string) (pkg summary, err error) {
	names, _ := l.files.Get(dir)
	sum := sha256.New()
	for _, name := range names {
		file, err := l.loadFile(ctx, filepath.Join(l.root, dir, name))
		if err != nil {
			return summary{}, err
		}
		fmt.Fprintf(sum, "%q %x\n", name, file.Digest)
		pkg.Synopsis = cmp.Or(pkg.Synopsis, file.Synopsis)
		pkg.Imports = append(pkg.Imports, file.Imports...)
		for _, sym := range file.Symbols {
			sym.File = name
			pkg.Symbols = append(pkg.Symbols, sym)
		}
	}
	slices.Sort(pkg.Imports)
	pkg.Imports, pkg.Digest = slices.Compact(pkg.Imports), digest(sum.Sum(nil))
	return pkg, nil
}

func (l *library) loadFile(ctx context.Context, file string) (summary, error) {
	info, err := os.Stat(file)
	if err != nil {
		return summary{}, err
	}
	read := sync.OnceValues(func() ([]byte, error) { return os.ReadFile(file) })
	key := stamp{file, info.Size(), info.ModTime()}
	sum, ok := l.digests.Get(key)
	if !ok {
		source, err := read()
		if err != nil {
			return summary{}, err
		}
		sum = sha256.Sum256(source)
		l.digests.Set(key, sum)
	}
	return l.parsed.GetOrLoad(ctx, sum, func(context.Context) (summary, error) {
		source, err := read()
		if err != nil {
			return summary{}, err
		}
		if sha256.Sum256(source) != sum {
			l.digests.Delete(key)
			return summary{}, fmt.Errorf("%q has changed; run again", file)
		}
		return summarize(source, sum), nil
	})
}
