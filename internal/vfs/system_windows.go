package vfs

import (
	"io/fs"
	"time"

	"golang.org/x/sys/windows"
)

// bootID is the time of the last start, rounded so that processes nearly always
// agree on it.
func bootID() ([]byte, error) {
	return time.Now().Add(-windows.DurationSinceBoot()).Round(10 * time.Second).UTC().MarshalBinary()
}

func mountOf(string) (Mount, error) { return Mount{}, nil }

// Inode returns the file's number, or 0 where the system does not tell.
func Inode(fs.FileInfo) uint64 { return 0 }

func ownerOf(fs.FileInfo) (uid, gid int) { return 0, 0 }
