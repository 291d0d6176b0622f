// Package gitrepo finds a git repository and reads what rewrites its history,
// following git(1) and gitrepository-layout(5). Starting git would cost more
// than opening a cache, so it is asked only what the files cannot answer.
package gitrepo

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/larder/larder/internal/errs"
)

// A Repo is a repository as one worktree sees it. Its paths are absolute.
type Repo struct {
	Dir    string // $GIT_DIR
	common string // $GIT_COMMON_DIR, which linked worktrees share
}

// Find returns the repository that git would use in the working directory.
func Find() (Repo, error) {
	cwd, err := physical(".")
	if err != nil {
		return Repo{}, err
	}
	if dir, ok := os.LookupEnv("GIT_DIR"); ok {
		repo, found, err := openLinked(dir)
		if err == nil && !found {
			err = errs.Because(errs.NotFound, "GIT_DIR=%q is not a git repository", dir)
		}
		return repo, err
	}

	ceilings, crossMounts := ceilings(), isTrue(os.Getenv("GIT_DISCOVERY_ACROSS_FILESYSTEM"))
	for dir := cwd; ; dir = filepath.Dir(dir) {
		dotGit := filepath.Join(dir, ".git")
		repo, found, err := openLinked(dotGit)
		if err != nil {
			return Repo{}, err
		}
		if found {
			return repo, checkOwner(dir, dotGit, repo.Dir)
		}
		repo, found = open(dir)
		if found {
			return repo, checkOwner(dir)
		}
		parent := filepath.Dir(dir)
		if parent == dir || slices.Contains(ceilings, parent) || !crossMounts && !sameDevice(dir, parent) {
			return Repo{}, errs.Because(errs.NotFound, "no git repository in %q or above", cwd)
		}
	}
}

// openLinked is open for a path that may be a file that says "gitdir: PATH".
func openLinked(path string) (repo Repo, found bool, err error) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		repo, found = open(path)
		return repo, found, nil
	}
	line, err := readShort(path)
	if err != nil {
		return Repo{}, false, err
	}
	if target, ok := strings.CutPrefix(line, "gitdir: "); ok {
		dir, _ := filepath.Split(path)
		repo, found = open(resolve(dir, target))
	}
	if !found {
		err = errs.Because(errs.NotFound, "%q does not lead to a git repository", path)
	}
	return repo, found, err
}

// open applies git's test for a repository: a sound HEAD, objects and refs.
func open(dir string) (Repo, bool) {
	if !isDir(dir) {
		return Repo{}, false
	}
	dir, err := physical(dir)
	if err != nil || !isHead(filepath.Join(dir, "HEAD")) {
		return Repo{}, false
	}
	repo := Repo{Dir: dir, common: dir}
	if common := os.Getenv("GIT_COMMON_DIR"); common != "" {
		repo.common, err = physical(common)
	} else if common, readErr := readShort(filepath.Join(dir, "commondir")); readErr == nil {
		repo.common, err = physical(resolve(dir, common))
	}
	objects := cmp.Or(os.Getenv("GIT_OBJECT_DIRECTORY"), filepath.Join(repo.common, "objects"))
	return repo, err == nil && isDir(objects) && isDir(filepath.Join(repo.common, "refs"))
}

func isHead(path string) bool {
	if target, err := os.Readlink(path); err == nil {
		return strings.HasPrefix(target, "refs/")
	}
	line, _ := readShort(path) // an unreadable HEAD is no HEAD
	if target, ok := strings.CutPrefix(line, "ref:"); ok {
		return strings.HasPrefix(strings.TrimSpace(target), "refs/")
	}
	return isObjectID(line)
}

func isObjectID(s string) bool {
	id, err := hex.DecodeString(s)
	return err == nil && (len(id) == 20 || len(id) == 32)
}

// checkOwner leaves another user's repository to git, whose safe.directory
// setting says whether it is to be trusted.
func checkOwner(paths ...string) error {
	if !slices.ContainsFunc(paths, ownedByAnother) {
		return nil
	}
	_, err := git("rev-parse", "--git-dir")
	return err
}

// ceilings returns the folders that the search must not climb into.
func ceilings() []string {
	var dirs []string
	followLinks := true
	for _, dir := range filepath.SplitList(os.Getenv("GIT_CEILING_DIRECTORIES")) {
		followLinks = followLinks && dir != "" // an empty entry vouches for the rest
		if !filepath.IsAbs(dir) {
			continue
		}
		if followLinks {
			dir, _ = filepath.EvalSymlinks(dir) // a missing folder stops nothing
		}
		dirs = append(dirs, filepath.Clean(dir))
	}
	return dirs
}

func isTrue(setting string) bool {
	return !slices.Contains([]string{"", "0", "false", "no", "off"}, strings.ToLower(setting))
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// resolve returns path as seen from base. Unlike filepath.Join it keeps each
// "..", which after a symbolic link does not undo the name before it.
func resolve(base, path string) string {
	if base == "" || filepath.IsAbs(path) {
		return path
	}
	return base + string(filepath.Separator) + path
}

// physical returns the absolute path of a file, without symbolic links.
func physical(path string) (string, error) {
	if !filepath.IsAbs(path) {
		cwd, err := os.Getwd()
		if err != nil {
			return "", err
		}
		path = resolve(cwd, path)
	}
	return filepath.EvalSymlinks(path)
}

// readShort reads one of git's short files, without the last line's ending.
func readShort(path string) (string, error) {
	const limit = 1 << 20 // git's own, for a .git file
	if info, err := os.Stat(path); err == nil && (!info.Mode().IsRegular() || info.Size() > limit) {
		return "", errs.Because(errs.Invalid, "%q is not a short file", path)
	}
	content, err := os.ReadFile(path)
	return strings.TrimRight(string(content), "\r\n"), err
}

// git runs git in the working directory, where it finds the same repository.
func git(args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command("git", args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("git %s: %w: %q", args[0], err, bytes.TrimSpace(stderr.Bytes()))
	}
	return strings.TrimSpace(string(out)), nil
}
