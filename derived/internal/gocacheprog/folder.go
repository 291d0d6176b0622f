package gocacheprog

import (
	"crypto/sha256"
	"encoding/hex"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/larder/larder/internal/vfs"
)

const linkPrefix = "larder-"

// aliasUnder returns a name for dir that begins with goCache, if it can. To
// install a cached archive ("go build -o x.a"), the go command copies a path that
// begins so, and moves any other. That would take the file from the cache, and
// from the other builds that have been given its path.
//
// The name is a symbolic link, which "go clean" leaves alone. A path through ".."
// would lead elsewhere when goCache is itself a link.
func aliasUnder(fsys vfs.FS, goCache, dir string) string {
	if runtime.GOOS == "windows" || !filepath.IsAbs(goCache) || strings.HasPrefix(dir, goCache) {
		return dir // on Windows the go command always copies
	}
	sum := sha256.Sum256([]byte(dir))
	// Join would clean goCache, and the go command compares it as it is.
	link := strings.TrimSuffix(goCache, "/") + "/" + linkPrefix + hex.EncodeToString(sum[:8])
	_ = fsys.Symlink(dir, link) // it is usually there already
	got, err1 := fsys.Stat(link)
	want, err2 := fsys.Stat(dir)
	if err1 != nil || err2 != nil || !os.SameFile(got, want) {
		return dir
	}
	return link
}

// WasLeftBehind reports whether goCache has been restored without the cache's
// folder, as when a CI job keeps only GOCACHE: the folder is new, and goCache
// has a link to one that is gone. It must be called before the cache is opened.
func WasLeftBehind(goCache, dir string) bool {
	isGone := func(path string) bool {
		names, err := vfs.Names(vfs.OS, path)
		return err == nil && len(names) == 0
	}
	if !filepath.IsAbs(goCache) || !isGone(dir) {
		return false
	}
	entries, _ := vfs.OS.ReadDir(goCache) // without one, there is nothing to say
	for _, e := range entries {
		if e.Type()&os.ModeSymlink != 0 && strings.HasPrefix(e.Name(), linkPrefix) && isGone(filepath.Join(goCache, e.Name())) {
			return true
		}
	}
	return false
}

// Module returns the folder and path of the module that holds the working
// directory, which is the go command's too. Both are empty if there is none.
func Module() (dir, path string) {
	dir, err := os.Getwd()
	if err != nil {
		return "", ""
	}
	for ; ; dir = filepath.Dir(dir) {
		if text, err := vfs.ReadFile(vfs.OS, filepath.Join(dir, "go.mod")); err == nil {
			return dir, modulePath(string(text))
		}
		if dir == filepath.Dir(dir) {
			return "", ""
		}
	}
}

// modulePath need not be exact: it only has to tell modules apart.
func modulePath(goMod string) string {
	for line := range strings.Lines(strings.TrimPrefix(goMod, "\ufeff")) {
		if words := strings.Fields(line); len(words) >= 2 && words[0] == "module" {
			return words[1]
		}
	}
	return ""
}
