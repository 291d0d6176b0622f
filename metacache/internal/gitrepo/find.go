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
	cwd, err := os.Getwd()
	if err == nil {
		cwd, err = filepath.EvalSymlinks(cwd)
	}
	if err != nil {
		return Repo{}, err
	}
	if dir, ok := os.LookupEnv("GIT_DIR"); ok {
		repo, found, err := openLinked(resolve(cwd, dir))
		if err == nil && (!found || dir == "") {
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
		if repo, found = open(dir); found {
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
	line, err := readLine(path)
	if err != nil {
		return Repo{}, false, err
	}
	if target, ok := strings.CutPrefix(line, "gitdir: "); ok {
		repo, found = open(resolve(filepath.Dir(path), target))
	}
	if !found {
		err = errs.Because(errs.NotFound, "%q does not lead to a git repository", path)
	}
	return repo, found, err
}

// open applies git's test for a repository: a sound HEAD, objects and refs.
func open(dir string) (Repo, bool) {
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil || !isHead(filepath.Join(dir, "HEAD")) {
		return Repo{}, false
	}
	repo := Repo{Dir: dir, common: dir}
	if common := os.Getenv("GIT_COMMON_DIR"); common != "" {
		repo.common, _ = filepath.Abs(common) // Find has seen the working directory
	} else if common, err := readLine(filepath.Join(dir, "commondir")); err == nil {
		repo.common = resolve(dir, common)
	}
	return repo, isDir(repo.path("GIT_OBJECT_DIRECTORY", "objects")) && isDir(filepath.Join(repo.common, "refs"))
}

// path returns a shared file's place, unless the environment moves it.
func (r Repo) path(variable, name string) string {
	return cmp.Or(os.Getenv(variable), filepath.Join(r.common, name))
}

func isHead(path string) bool {
	if target, err := os.Readlink(path); err == nil {
		return strings.HasPrefix(target, "refs/")
	}
	line, _ := readLine(path) // an unreadable HEAD is no HEAD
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

func resolve(base, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(base, path)
}

// readLine reads one of git's one-line files.
func readLine(path string) (string, error) {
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
