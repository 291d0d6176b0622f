// Package platform holds what package derived does differently on each
// operating system: telling whether a file has changed, cloning a file, and
// exchanging two names.
package platform

import (
	"encoding/binary"
	"errors"
	"hash/fnv"
	"io/fs"
	"math/rand/v2"
	"os"
	"runtime"
	"sync"
	"syscall"
)

// HasExecuteBits reports whether a file's mode says if it can be run.
const HasExecuteBits = runtime.GOOS != "windows"

// Boot returns a number that changes when the machine restarts. If the system
// will not say, it changes with each process, which errs on the safe side.
var Boot = sync.OnceValue(func() uint64 {
	id, err := bootID()
	if err != nil {
		return rand.Uint64()
	}
	return hash(id)
})

// A Stamp sums up what the system knows of a file without reading it. Any
// write changes it. So does a restart, since a power loss can keep a file's
// size and times but not its bytes. No file has the zero Stamp.
type Stamp uint64

// StampOf returns the stamp of the file that info describes.
func StampOf(info fs.FileInfo) Stamp {
	inode, changed := identity(info)
	facts := [...]uint64{Boot(), inode, uint64(changed), uint64(info.ModTime().UnixNano()), uint64(info.Size()), uint64(info.Mode())}
	b := make([]byte, 0, 8*len(facts))
	for _, fact := range facts {
		b = binary.LittleEndian.AppendUint64(b, fact)
	}
	return Stamp(max(hash(b), 1))
}

func hash(b []byte) uint64 {
	h := fnv.New64a()
	h.Write(b)
	return h.Sum64()
}

// Replace moves the folder from to the name to, and whatever had that name to
// from. Where the system cannot exchange names in one step, to is missing for
// a moment.
func Replace(from, to string) error { return unsealing(from, to, replace) }

// unsealing runs move, if need be again with both folders writable for the moment. macOS does not
// rename a folder that its owner may not write to.
func unsealing(from, to string, move func(from, to string) error) error {
	if err := move(from, to); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	for _, name := range []string{from, to} {
		info, err := os.Lstat(name)
		if err != nil || !info.IsDir() || info.Mode()&0o200 != 0 {
			continue
		}
		if dir, err := os.Open(name); err == nil {
			_ = dir.Chmod(info.Mode() | 0o200) // or else move fails again
			defer func() { _, _ = dir.Chmod(info.Mode()), dir.Close() }()
		}
	}
	return move(from, to)
}

func replace(from, to string) error {
	if _, err := os.Lstat(to); errors.Is(err, fs.ErrNotExist) {
		// Another process may take the name first. Then there is something to exchange.
		if err := os.Rename(from, to); !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	if exchange(from, to) == nil {
		return nil
	}
	return exchangeInSteps(from, to)
}

func exchangeInSteps(from, to string) error {
	aside := from + "~"
	if err := os.Rename(to, aside); err != nil {
		return err
	}
	if err := os.Rename(from, to); err != nil {
		return errors.Join(err, os.Rename(aside, to))
	}
	return os.Rename(aside, from)
}

// Overwrite runs rename, which replaces the file to. Windows refuses that while to is read-only.
func Overwrite(to string, rename func() error) error {
	err := rename()
	if runtime.GOOS == "windows" && errors.Is(err, fs.ErrPermission) && os.Chmod(to, 0o666) == nil {
		return rename()
	}
	return err
}

// IsFull reports whether err says that a disk or quota has no room.
func IsFull(err error) bool {
	if runtime.GOOS == "windows" {
		const handleDiskFull, diskFull = syscall.Errno(39), syscall.Errno(112)
		if errors.Is(err, handleDiskFull) || errors.Is(err, diskFull) {
			return true
		}
	}
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// Create makes a new file that only its owner can open.
func Create(name string) (*os.File, error) {
	return os.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
}

// Clone is like [Create], but where the file system allows, the new file shares
// src's blocks until either is written. Then cloned is true, and the file may
// be open only for reading.
func Clone(name string, src *os.File) (dst *os.File, cloned bool, err error) { return clone(name, src) }
