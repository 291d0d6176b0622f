// Package okhttp runs OkHttp's DiskLruCache in a JVM, for the tests that take
// turns with it and the benchmarks that race it. It needs a JDK and Debian's
// libokhttp-java, or the jars of OkHttp 3 and Okio in $OKHTTP_CLASSPATH.
package okhttp

import (
	"bufio"
	"cmp"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

//go:embed Driver.java
var driver []byte

const debianClassPath = "/usr/share/java/okhttp.jar:/usr/share/java/okio.jar"

// A JVM runs Driver.java, which lists its commands.
type JVM struct {
	cmd *exec.Cmd
	in  io.Writer
	out *bufio.Reader
}

// Start starts a JVM, and keeps its source in dir.
func Start(dir string) (*JVM, error) {
	classPath := cmp.Or(os.Getenv("OKHTTP_CLASSPATH"), debianClassPath)
	for _, jar := range filepath.SplitList(classPath) {
		if _, err := os.Stat(jar); err != nil {
			return nil, fmt.Errorf("install libokhttp-java or set OKHTTP_CLASSPATH: %w", err)
		}
	}
	source := filepath.Join(dir, "Driver.java")
	if err := os.WriteFile(source, driver, 0o666); err != nil {
		return nil, err
	}
	cmd := exec.Command("java", "-cp", classPath, source)
	cmd.Stderr = os.Stderr
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("install a JDK: %w", err)
	}
	return &JVM{cmd, in, bufio.NewReader(out)}, nil
}

// Call runs one command and returns its answer.
func (j *JVM) Call(command string, args ...any) (string, error) {
	line := command
	for _, arg := range args {
		line += "\t" + fmt.Sprint(arg)
	}
	if _, err := fmt.Fprintln(j.in, line); err != nil {
		return "", err
	}
	answer, err := j.out.ReadString('\n')
	if err != nil {
		return "", fmt.Errorf("the JVM ended during %s: %w", command, err)
	}
	return strings.TrimRight(answer, "\r\n"), nil
}

// Kill ends the JVM at once, whatever it has open.
func (j *JVM) Kill() {
	_ = j.cmd.Process.Kill() // it may have ended
	_ = j.cmd.Wait()         // which reports the kill
}
