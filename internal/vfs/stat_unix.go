//go:build unix

package vfs

import (
	"io/fs"
	"os"
	"syscall"
)

func statOf(info fs.FileInfo) *syscall.Stat_t {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat
	}
	return new(syscall.Stat_t)
}

// Inode returns the file's number, or 0 where the system does not tell.
func Inode(info fs.FileInfo) uint64 { return statOf(info).Ino }

func ownerOf(info fs.FileInfo) (uid, gid int) { return int(statOf(info).Uid), int(statOf(info).Gid) }

func deviceOf(path string) uint64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return uint64(statOf(info).Dev) //nolint:unconvert // its type differs between systems
}
