// Package gittest makes repositories with the real git, for tests.
package gittest

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// New makes a repository with a line of commits, and makes it the working
// directory. Git sees none of the user's settings, and no repository above.
// The test is skipped where git is not installed.
func New(t *testing.T, commits int) (dir string) {
	t.Helper()
	if _, err := exec.LookPath("git"); err != nil {
		t.Skip("git is not installed")
	}
	for _, setting := range os.Environ() {
		if name, _, _ := strings.Cut(setting, "="); strings.HasPrefix(name, "GIT_") {
			t.Setenv(name, "") // so that it is restored
			_ = os.Unsetenv(name)
		}
	}
	top, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("GIT_CEILING_DIRECTORIES", filepath.Dir(top))
	t.Setenv("GIT_CONFIG_NOSYSTEM", "1")
	t.Setenv("GIT_CONFIG_GLOBAL", filepath.Join(top, "gitconfig"))
	t.Chdir(top)
	Git(t, "config", "--global", "user.name", "test")
	Git(t, "config", "--global", "user.email", "test@example.com")
	Git(t, "init", "-q", "-b", "main", "repo")
	dir = filepath.Join(top, "repo")
	t.Chdir(dir)
	for range commits {
		Git(t, "commit", "-q", "--allow-empty", "-m", "commit")
	}
	return dir
}

// Git runs git in the working directory and returns its trimmed output.
func Git(t *testing.T, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command("git", args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("git %q: %v\n%s", args, err, &stderr)
	}
	return strings.TrimSpace(string(out))
}
