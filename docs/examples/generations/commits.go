package main

import (
	"bufio"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
)

// commits asks one git process about commits. Its answers take grafts, replace
// refs and the shallow boundary into account, as the raw objects would not.
type commits struct {
	git     *exec.Cmd
	queries io.WriteCloser
	answers *bufio.Reader
}

func openCommits() (*commits, error) {
	c := &commits{git: exec.Command("git", "cat-file", "--batch-check=%(objectname)")}
	c.git.Stderr = os.Stderr
	answers, err := c.git.StdoutPipe()
	if err != nil {
		return nil, err
	}
	c.answers = bufio.NewReader(answers)
	c.queries, err = c.git.StdinPipe()
	if err != nil {
		return nil, err
	}
	return c, c.git.Start()
}

func (c *commits) close() error { return errors.Join(c.queries.Close(), c.git.Wait()) }

func (c *commits) resolve(revision string) ([20]byte, error) {
	// Git reads a question a line.
	id, found, err := c.ask(strings.ReplaceAll(revision, "\n", " ") + "^{commit}")
	if err == nil && !found {
		err = fmt.Errorf("%q names no commit", revision)
	}
	return id, err
}

func (c *commits) parents(id [20]byte) (parents [][20]byte, err error) {
	for {
		parent, found, err := c.ask(fmt.Sprintf("%x^%d", id, len(parents)+1))
		if !found {
			return parents, err
		}
		parents = append(parents, parent)
	}
}

func (c *commits) ask(name string) (id [20]byte, found bool, err error) {
	fmt.Fprintln(c.queries, name) // if git has gone, the read below fails
	line, err := c.answers.ReadString('\n')
	if err != nil {
		return id, false, fmt.Errorf("git stopped answering: %w", err)
	}
	raw, err := hex.DecodeString(strings.TrimSpace(line))
	switch {
	case err != nil:
		return id, false, nil // "NAME missing"
	case len(raw) != len(id):
		return id, false, errors.New("this example needs a SHA-1 repository")
	}
	return [20]byte(raw), true, nil
}
