//go:build !linux

package shortcut

import "os"

// bootID gives nothing here, so no call has a shortcut.
func bootID() string { return "" }

// Follow does nothing here.
func (Call) Follow(stdin, stdout, stderr *os.File) (hit bool, err error) { return false, nil }
