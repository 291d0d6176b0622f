package project

import (
	"os/exec"
	"path"
	"slices"
	"strings"
	"testing"
)

const (
	root   = "../.."
	module = "github.com/larder/larder"
)

// run runs a command in dir and returns its output.
func run(t *testing.T, dir, command string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command(command, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", command, args, err, &stderr)
	}
	return string(out)
}

func TestAnImportLinksOnlyWhatItNeeds(t *testing.T) {
	const msgpack, zstd, aws = "github.com/vmihailenco", "github.com/klauspost", "github.com/aws"
	caches := []string{"metacache", "memcache", "lrudisk", "derived"}
	for pkg, unwanted := range map[string][]string{
		"map":                       {zstd, aws, "net/http"},
		"metacache":                 {zstd, aws, "net/http"},
		"memcache":                  {zstd, aws, "net/http", msgpack},
		"lrudisk":                   {zstd, aws, "net/http"},
		"derived":                   {aws, "net/http", module + "/derived/remote"},
		"derived/remote/httpremote": {aws},
	} {
		unwanted = append(unwanted, "testing")
		for _, other := range caches {
			if !strings.HasPrefix(pkg, other) {
				unwanted = append(unwanted, path.Join(module, other))
			}
		}
		for dep := range strings.FieldsSeq(run(t, root, "go", "list", "-deps", "./"+pkg)) {
			if slices.ContainsFunc(unwanted, func(u string) bool { return strings.HasPrefix(dep+"/", u+"/") }) {
				t.Errorf("%s links %s", pkg, dep)
			}
		}
	}
}

func TestUnsafeStaysInternal(t *testing.T) {
	for line := range strings.Lines(run(t, root, "go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...")) {
		words := strings.Fields(line)
		if slices.Contains(words[1:], "unsafe") && !strings.Contains(words[0], "/internal/") {
			t.Errorf("%s imports unsafe", words[0])
		}
	}
}

// A replace directive would break go install.
func TestTheModuleHasNoReplace(t *testing.T) {
	if out := run(t, root, "go", "mod", "edit", "-print"); strings.Contains(out, "=>") {
		t.Errorf("go.mod is:\n%s", out)
	}
}
