//go:build !linux

package gocacheprog

import "io"

// rawPipes changes nothing here, since only Linux lets a program make raw system calls.
func rawPipes(in io.Reader, out io.Writer, _ func() bool) (io.Reader, io.Writer) { return in, out }
