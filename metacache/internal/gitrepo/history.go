package gitrepo

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// HistoryFiles returns the paths of the grafts and of the shallow boundary,
// which need not exist.
func (r Repo) HistoryFiles() ([]string, error) {
	grafts, graftsErr := r.file("GIT_GRAFT_FILE", "info/grafts")
	shallow, shallowErr := r.file("GIT_SHALLOW_FILE", "shallow")
	return []string{grafts, shallow}, cmp.Or(graftsErr, shallowErr)
}

// file returns a shared file's place, unless the environment moves it.
func (r Repo) file(variable, name string) (string, error) {
	moved, ok := os.LookupEnv(variable)
	if !ok {
		return filepath.Join(r.common, name), nil
	}
	if moved == "" || filepath.IsAbs(moved) {
		return moved, nil
	}
	// Git opens it after climbing to the top of the worktree, which settings can move.
	prefix, err := git("rev-parse", "--show-prefix")
	return strings.Repeat("../", strings.Count(prefix, "/")) + moved, err
}

// Replacements describes the replace refs, however they are stored, and the
// switches that turn them off. Versions of git differ on which switch wins, so
// both are reported rather than applied.
func (r Repo) Replacements() ([]string, error) {
	refs, err := r.refs(cmp.Or(os.Getenv("GIT_REPLACE_REF_BASE"), "refs/replace/"))
	if err != nil || len(refs) == 0 {
		return nil, err
	}
	configured, err := git("config", "--type=bool", "--default=true", "core.useReplaceRefs")
	if err != nil && !errors.Is(err, exec.ErrNotFound) {
		return nil, err
	}
	_, disabled := os.LookupEnv("GIT_NO_REPLACE_OBJECTS")
	list := []string{strconv.FormatBool(configured == "false"), strconv.FormatBool(disabled)}
	for _, name := range slices.Sorted(maps.Keys(refs)) {
		list = append(list, name, refs[name])
	}
	return list, nil
}

// refs maps the names of the refs that start with prefix to their object IDs.
func (r Repo) refs(prefix string) (map[string]string, error) {
	if r.mayKeepRefsElsewhere() {
		return askRefs(prefix)
	}
	// Packing writes packed-refs and then deletes the loose refs, so reading in
	// the other order misses none.
	refs, err := r.looseRefs(prefix)
	if err != nil {
		return nil, err
	}
	for _, id := range refs {
		if !isObjectID(id) {
			return askRefs(prefix) // a symbolic ref
		}
	}
	return refs, r.addPackedRefs(refs, prefix)
}

// mayKeepRefsElsewhere reports whether a setting names the refs' storage, such
// as reftables. Git takes extensions from this one config file, without includes.
func (r Repo) mayKeepRefsElsewhere() bool {
	config, _ := readShort(filepath.Join(r.common, "config")) // git also does without
	return strings.Contains(strings.ToLower(config), "refstorage") ||
		os.Getenv("GIT_REFERENCE_BACKEND") != "" || isDir(filepath.Join(r.common, "reftable"))
}

func (r Repo) looseRefs(prefix string) (map[string]string, error) {
	refs := make(map[string]string)
	return refs, fs.WalkDir(os.DirFS(r.common), path.Dir(prefix), func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && strings.HasPrefix(name, prefix) && !strings.HasSuffix(name, ".lock") {
			var id string
			id, err = readShort(filepath.Join(r.common, name))
			if err == nil {
				refs[name] = id
			}
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}

// addPackedRefs adds the packed refs that no loose ref overrides.
func (r Repo) addPackedRefs(refs map[string]string, prefix string) error {
	f, err := os.Open(filepath.Join(r.common, "packed-refs"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	lines, wanted := bufio.NewScanner(f), []byte(prefix)
	for lines.Scan() {
		id, name, _ := bytes.Cut(lines.Bytes(), []byte(" "))
		if bytes.HasPrefix(name, wanted) && refs[string(name)] == "" {
			refs[string(name)] = string(id)
		}
	}
	return lines.Err()
}

func askRefs(prefix string) (map[string]string, error) {
	out, err := git("for-each-ref", "--format=%(refname) %(objectname)", "--", path.Dir(prefix))
	refs := make(map[string]string)
	for line := range strings.Lines(out) {
		if name, id, _ := strings.Cut(strings.TrimSpace(line), " "); strings.HasPrefix(name, prefix) {
			refs[name] = id
		}
	}
	return refs, err
}
