//go:build unix

package main

import (
	"os"

	"golang.org/x/sys/unix"
)

// redirect closes what f has open. Its descriptor stays taken, by a copy of
// to's, so that no file of the cache's can come to be standard error.
func redirect(f, to *os.File) error { return unix.Dup2(int(to.Fd()), int(f.Fd())) }
