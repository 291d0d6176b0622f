package metacache

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/internal/gittest"
)

// gitLayouts each move into some place in or near the repository at dir.
var gitLayouts = map[string]func(t *testing.T, dir string){
	"plain":       func(*testing.T, string) {},
	"subfolder":   func(t *testing.T, _ string) { enterFolder(t, "a/b") },
	"inside .git": func(t *testing.T, _ string) { t.Chdir(".git/refs") },
	"false .git":  func(t *testing.T, _ string) { enterFolder(t, "a/.git"); t.Chdir("..") },
	"linked worktree": func(t *testing.T, _ string) {
		gittest.Git(t, "worktree", "add", "-q", "../linked")
		enterFolder(t, "../linked/a")
	},
	"bare": func(t *testing.T, _ string) {
		gittest.Git(t, "clone", "-q", "--bare", ".", "../bare.git")
		t.Chdir("../bare.git")
	},
	"GIT_DIR": func(t *testing.T, _ string) {
		enterFolder(t, "../elsewhere")
		t.Setenv("GIT_DIR", "../repo/.git")
	},
	"relative .git file": func(t *testing.T, _ string) {
		enterFolder(t, "../module")
		putText(t, ".git", "gitdir: ../repo/.git\r\n")
	},
	"through a link": func(t *testing.T, dir string) {
		enterFolder(t, "a")
		enterByLink(t, filepath.Join(dir, "a"))
	},
	"GIT_DIR through a link": func(t *testing.T, dir string) {
		enterFolder(t, "../module")
		putText(t, ".git", "gitdir: ../repo/.git\n")
		enterByLink(t, filepath.Join(dir, "../module"))
		t.Setenv("GIT_DIR", filepath.Join(os.Getenv("PWD"), ".git"))
	},
}

func enterFolder(t *testing.T, dir string) {
	t.Helper()
	if err := os.MkdirAll(dir, 0o777); err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir)
}

func TestGitDirAndHistoryAgreeWithGit(t *testing.T) {
	for name, enter := range gitLayouts {
		t.Run(name, func(t *testing.T) {
			enter(t, gittest.New(t, 3))
			want := filepath.Join(gittest.Git(t, "rev-parse", "--absolute-git-dir"), "cache")
			if got, err := GitDir(); got != want || err != nil {
				t.Errorf("GitDir() = %q, %v, want %q", got, err, want)
			}

			changed := watchToken(t, GitHistory)
			head := gittest.Git(t, "rev-parse", "HEAD")
			gittest.Git(t, "replace", "--graft", head)
			changed("a replace ref", true)
			for _, file := range []string{"info/grafts", "shallow"} {
				putText(t, gittest.Git(t, "rev-parse", "--git-path", file), head+"\n")
				changed(file, true)
			}
		})
	}
}

func TestGitDirFailsWhereGitDoes(t *testing.T) {
	for name, enter := range map[string]func(t *testing.T, dir string){
		"outside":       func(t *testing.T, _ string) { t.Chdir("..") },
		"wrong GIT_DIR": func(t *testing.T, dir string) { t.Setenv("GIT_DIR", dir) },
		"empty GIT_DIR": func(t *testing.T, _ string) { t.Chdir(".git"); t.Setenv("GIT_DIR", "") },
		"ceiling": func(t *testing.T, dir string) {
			enterFolder(t, "a")
			t.Setenv("GIT_CEILING_DIRECTORIES", dir)
		},
		"broken .git file": func(t *testing.T, _ string) {
			enterFolder(t, "a")
			putText(t, ".git", "gitdir: nowhere\n")
		},
		"another user's": func(t *testing.T, dir string) {
			if err := os.Chown(dir, 12345, -1); err != nil {
				t.Skip(err)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			enter(t, gittest.New(t, 0))
			if exec.Command("git", "rev-parse", "--git-dir").Run() == nil {
				t.Skip("this git accepts it")
			}
			if dir, err := GitDir(); err == nil || !strings.HasPrefix(err.Error(), "metacache: GitDir: ") {
				t.Errorf("GitDir() = %q, %v", dir, err)
			}
			if token, err := GitHistory(); err == nil {
				t.Errorf("GitHistory() = %v", token)
			}
		})
	}
}

func TestGitHistoryChangesExactlyWhenAncestryDoes(t *testing.T) {
	gittest.New(t, 4)
	tip := gittest.Git(t, "rev-parse", "HEAD")
	ancestry := func() string { return gittest.Git(t, "rev-list", "--parents", tip) }
	changed, before := watchToken(t, GitHistory), ancestry()
	compare := func(step string) {
		t.Helper()
		after := ancestry()
		changed(step, after != before)
		before = after
	}
	root, second := gittest.Git(t, "rev-parse", "HEAD~3"), gittest.Git(t, "rev-parse", "HEAD~2")
	for _, command := range []string{
		"commit -q --allow-empty -m more",
		"tag -a -m tag v1",
		"replace --graft " + tip + " " + root,
		"pack-refs --all",
		"replace -f --graft " + tip + " " + second, // a loose ref over a packed one
		"config core.useReplaceRefs false",
		"config --unset core.useReplaceRefs",
		"update-ref refs/other refs/replace/" + tip,
		"symbolic-ref refs/replace/" + tip + " refs/other",
		"update-ref refs/other " + root,
	} {
		gittest.Git(t, strings.Fields(command)...)
		compare(command)
	}
	t.Setenv("GIT_NO_REPLACE_OBJECTS", "1")
	compare("GIT_NO_REPLACE_OBJECTS")
	enterFolder(t, "a/b") // git takes the variables' paths from the top of the worktree
	t.Setenv("GIT_GRAFT_FILE", "grafts")
	t.Setenv("GIT_SHALLOW_FILE", "boundary")
	compare("naming missing files")
	putText(t, "../../boundary", second+"\n")
	compare("GIT_SHALLOW_FILE")
	putText(t, "../../grafts", tip+"\n")
	compare("GIT_GRAFT_FILE")
}

// Only git knows where its refs are once a setting has moved them.
func TestGitIsAskedAboutOtherRefStorage(t *testing.T) {
	for name, configure := range map[string]func(*testing.T){
		"config":   func(t *testing.T) { gittest.Git(t, "config", "extensions.refStorage", "reftable") },
		"variable": func(t *testing.T) { t.Setenv("GIT_REFERENCE_BACKEND", "files:///elsewhere") },
	} {
		t.Run(name, func(t *testing.T) {
			gittest.New(t, 0)
			configure(t)
			t.Setenv("PATH", "")
			if token, err := GitHistory(); !errors.Is(err, exec.ErrNotFound) {
				t.Errorf("without git, GitHistory() = %v, %v", token, err)
			}
		})
	}
}

func TestGitHistoryFollowsAShallowClone(t *testing.T) {
	dir := gittest.New(t, 3)
	gittest.Git(t, "clone", "-q", "--no-local", "--depth=1", dir, "../shallow")
	t.Chdir("../shallow")
	changed := watchToken(t, GitHistory)
	for _, deeper := range []string{"--deepen=1", "--unshallow"} {
		gittest.Git(t, "fetch", "-q", deeper)
		changed(deeper, true)
	}
}

func TestGitIsNotNeededForAPlainRepository(t *testing.T) {
	dir := gittest.New(t, 2)
	gittest.Git(t, "replace", "--graft", "HEAD")
	changed := watchToken(t, GitHistory)
	t.Setenv("PATH", "")
	changed("losing git", false)
	if got, err := GitDir(); got != filepath.Join(dir, ".git", "cache") || err != nil {
		t.Errorf("GitDir() = %q, %v", got, err)
	}
}
