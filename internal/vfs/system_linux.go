package vfs

import "syscall"

func bootID() ([]byte, error) { return ReadFile(OS, "/proc/sys/kernel/random/boot_id") }

func mountOf(path string) (m Mount, err error) {
	// The magic numbers that statfs(2) reports.
	const (
		overlay    = 0x794c7630
		fuse       = 0x65735546 // virtiofs too
		plan9      = 0x01021997
		nfs        = 0x6969
		cifs       = 0xff534d42
		smb2       = 0xfe534d42
		virtualBox = 0x786f4256
		fakeowner  = 0x6a656a63 // Docker Desktop
	)
	var stat syscall.Statfs_t
	if err := uninterrupted(func() error { return syscall.Statfs(path, &stat) }); err != nil {
		return m, err
	}
	switch uint32(stat.Type) {
	case overlay:
		m.Overlay = true
	case fuse, plan9, nfs, cifs, smb2, virtualBox, fakeowner:
		m.Indirect, m.Device = true, deviceOf(path)
	}
	return m, nil
}
