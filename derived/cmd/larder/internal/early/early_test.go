package early_test

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/larder/larder/derived/cmd/larder/internal/early"
	"github.com/larder/larder/derived/cmd/larder/internal/runner"
	"github.com/larder/larder/internal/check"
)

func TestOnlyPlainCommandLinesAreTaken(t *testing.T) {
	t.Setenv("LARDER_DIR", "cache")
	spec, dir, ok := early.Parse(strings.Fields("-q -dir d run -in a x -in b -env E -attr k=v=w -depfile x.d -out o -- cc -in --"))
	check.Equal(t, "spec", spec, runner.Spec{
		Name: "x", Args: []string{"cc", "-in", "--"}, Inputs: []string{"a", "b"}, Env: []string{"E"},
		Attrs: map[string]string{"k": "v=w"}, Outputs: []string{"o"}, Depfile: "x.d",
	})
	if !ok || dir != "d" {
		t.Errorf("the folder is %q, %v", dir, ok)
	}
	for _, line := range []string{
		"", "run", "run x", "run x --", "run x cc", "run -- cc", "run x y -- cc", "save x -- cc", "-in a run x -- cc", "run x -in -- cc",
		"run x -explain -- cc", "run x -h -- cc", "run x -remote u -- cc", "run x -in=a -- cc", "run x -out ~/o -- cc",
		"run x -attr k -- cc", "run x -attr k=1 -attr k=2 -- cc", "run x -depfile a -depfile b -- cc", "run x -in",
	} {
		if _, _, ok := early.Parse(strings.Fields(line)); ok {
			t.Errorf("%q is taken", line)
		}
	}
}

// One such import would put this package behind all that it is there to get ahead of.
func TestItImportsNothingOfTheNetwork(t *testing.T) {
	for dep := range strings.FieldsSeq(string(check.Must(exec.Command("go", "list", "-deps", ".").Output()))) {
		if dep == "net/http" || strings.HasPrefix(dep, "github.com/aws/") {
			t.Errorf("it imports %s", dep)
		}
	}
}
