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

// GraftsFile returns the path of the grafts, which need not exist.
func (r Repo) GraftsFile() string { return r.path("GIT_GRAFT_FILE", "info/grafts") }

// ShallowFile returns the path of the shallow boundary, which need not exist.
func (r Repo) ShallowFile() string { return r.path("GIT_SHALLOW_FILE", "shallow") }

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
	if isDir(filepath.Join(r.common, "reftable")) {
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

func (r Repo) looseRefs(prefix string) (map[string]string, error) {
	refs := make(map[string]string)
	return refs, fs.WalkDir(os.DirFS(r.common), path.Dir(prefix), func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && strings.HasPrefix(name, prefix) && !strings.HasSuffix(name, ".lock") {
			var id string
			if id, err = readLine(filepath.Join(r.common, name)); err == nil {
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
