//go:build unix

package gitrepo

import (
	"os"
	"syscall"
)

func sameDevice(a, b string) bool {
	var statA, statB syscall.Stat_t
	return syscall.Stat(a, &statA) == nil && syscall.Stat(b, &statB) == nil && statA.Dev == statB.Dev
}

func ownedByAnother(path string) bool {
	var stat syscall.Stat_t
	return syscall.Lstat(path, &stat) != nil || stat.Uid != uint32(os.Geteuid())
}
