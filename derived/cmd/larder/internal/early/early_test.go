package early_test

import (
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
)

// Go initializes unicode only after every package with an earlier path that is ready. Nearly all
// of the standard library waits for it, and so would this package if it imported strings or fmt.
func TestItDoesNotWaitForUnicode(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has shortcuts")
	}
	deps := strings.Fields(string(check.Must(exec.Command("go", "list", "-deps", ".").Output())))
	if slices.Contains(deps, "unicode") {
		t.Errorf("it imports unicode, through one of %s", deps)
	}
}
