// Command derived measures package derived: beside the go command's cache as
// rogpeppe/go-internal publishes it, and against itself at different sizes.
package main

import (
	"context"
	"os"
	"os/exec"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/bench/harness"
)

const roleVariable = "LARDER_BENCH_ROLE"

var ctx = context.Background()

// roles are the parts of the work that need a process of their own.
var roles = map[string]func(args []string){"get": getOnce, "copy": saveAndRestore}

func main() {
	if role := roles[os.Getenv(roleVariable)]; role != nil {
		role(os.Args[1:])
		return
	}
	defer removeFixtures()
	harness.Main("derived", []harness.Row{
		saveRow("64 KiB", 64<<10, 1000), readRow("64 KiB", 64<<10, 1000),
		saveRow("16 MiB", 16<<20, 8), readRow("16 MiB", 16<<20, 8),
		openRow(), evictRow(), compressionRow(), memoryRow(),
	})
}

func child(role string, args ...string) *exec.Cmd {
	cmd := exec.Command(harness.Must(os.Executable()), args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), roleVariable+"="+role), os.Stderr
	return cmd
}

func open(dir string) *derived.Cache { return harness.Must(derived.Open(dir, derived.Options{})) }

func closer(c *derived.Cache) func() { return func() { harness.Check(c.Close()) } }
