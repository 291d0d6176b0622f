package proctest

import (
	"os/exec"
	"syscall"
	"testing"
)

// UnshareMounts makes cmd run in a private mount namespace, so that what it
// mounts is seen by nobody else and ends with it. It skips the test where that
// is not allowed.
func UnshareMounts(t testing.TB, cmd *exec.Cmd) {
	t.Helper()
	// With this flag, Go also stops mounts from propagating out of the namespace.
	private := &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	probe := exec.Command("true")
	probe.SysProcAttr = private
	if err := probe.Run(); err != nil {
		t.Skipf("cannot make a mount namespace: %v", err)
	}
	cmd.SysProcAttr = private
}
