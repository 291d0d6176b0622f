package shortcut

import (
	"os"
	"syscall"
	"time"

	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
	"github.com/larder/larder/derived/internal/tempname"
	"github.com/larder/larder/internal/crc32c"
)

// This file uses bare descriptors, since the first os.Open starts the runtime's poller.
// It does not ask why a call fails: package runner meets the same trouble, and reports it.

// maxHitLog is the size at which a call goes the long way, which empties the log.
const maxHitLog = 512 * IDLength

// Follow restores the outputs and prints the text, if the call has a shortcut that still
// holds. Otherwise it reports false and has printed nothing. The error is a failure to print.
func (c Call) Follow(stdin, stdout, stderr *os.File) (hit bool, err error) {
	s, ok := c.load()
	if !ok || !s.holds(stdin) {
		return false, nil
	}
	log, ok := c.openHitLog()
	if !ok {
		return false, nil
	}
	temps, ok := s.copyFiles()
	for i, temp := range temps {
		ok = ok && syscall.Rename(temp, s.Files[i].Path) == nil
		if !ok {
			_ = syscall.Unlink(temp)
		}
	}
	ok = ok && write(log, []byte(c.ID))
	closeFile(log)
	if !ok {
		return false, nil
	}
	for _, piece := range s.Text {
		to := stdout
		if piece.Stderr {
			to = stderr
		}
		if _, err := to.WriteString(piece.Text); err != nil {
			return true, err
		}
	}
	return true, nil
}

func (c Call) load() (s Shortcut, ok bool) {
	fd, ok := open(Folder(c.Cache)+"/"+c.ID, syscall.O_RDONLY|syscall.O_NOFOLLOW)
	if !ok {
		return s, false
	}
	defer closeFile(fd)
	// Another user of a shared cache must not be able to choose the paths that this one writes.
	var st syscall.Stat_t
	if syscall.Fstat(fd, &st) != nil || int(st.Uid) != os.Geteuid() || st.Mode != syscall.S_IFREG|0o600 {
		return s, false
	}
	var header [headerSize]byte
	if !readAt(fd, header[:], 0) {
		return s, false
	}
	length, checksum := parseHeader(header[:])
	if length > uint64(st.Size) {
		return s, false
	}
	body := make([]byte, length)
	if !readAt(fd, body, headerSize) || uint64(crc32c.Checksum(body)) != checksum {
		return s, false
	}
	return c.decode(body)
}

func (s Shortcut) holds(stdin *os.File) bool {
	if s.Expires != 0 && time.Now().Unix() >= s.Expires || !s.suitsStdin(int(stdin.Fd())) {
		return false
	}
	for _, check := range s.Checks {
		if !check.Holds() {
			return false
		}
	}
	return true
}

// suitsStdin reports whether nothing on standard input could matter.
func (s Shortcut) suitsStdin(fd int) bool {
	var st syscall.Stat_t
	if syscall.Fstat(fd, &st) != nil {
		return false
	}
	switch st.Mode & syscall.S_IFMT {
	case syscall.S_IFCHR:
		return true
	case syscall.S_IFSOCK:
		return s.IgnoresStdin
	case syscall.S_IFIFO:
		return s.IgnoresStdin || isExhausted(fd)
	}
	return false
}

// isExhausted reports whether a pipe has neither data nor a writer, which is what make gives to parallel jobs.
func isExhausted(pipe int) bool {
	poller, err := syscall.EpollCreate1(syscall.EPOLL_CLOEXEC)
	if err != nil {
		return false
	}
	defer closeFile(poller)
	events := [1]syscall.EpollEvent{{Events: syscall.EPOLLIN}}
	if syscall.EpollCtl(poller, syscall.EPOLL_CTL_ADD, pipe, &events[0]) != nil {
		return false
	}
	n, _ := syscall.EpollWait(poller, events[:], 0)
	return n == 1 && events[0].Events == syscall.EPOLLHUP
}

// copyFiles makes a verified copy beside each output. It returns those that it has begun, even after a failure.
func (s Shortcut) copyFiles() (temps []string, ok bool) {
	blob, ok := open(s.Blob, syscall.O_RDONLY)
	if !ok {
		return nil, false
	}
	defer closeFile(blob)
	c := copier{blob: blob, buf: make([]byte, 32<<10)}
	for _, f := range s.Files {
		if old, err := stamp.Lstat(f.Path); err == nil && !old.Mode.IsRegular() {
			return temps, false
		}
		temp := parentOf(f.Path) + tempname.New()
		temps = append(temps, temp)
		if !c.create(temp, f) {
			return temps, false
		}
	}
	return temps, true
}

// parentOf returns path up to and including its last slash.
func parentOf(path string) string {
	for path != "" && path[len(path)-1] != '/' {
		path = path[:len(path)-1]
	}
	return path
}

type copier struct {
	blob int
	buf  []byte
	// times are those of the first copy. All get them, so that make finds none older than another.
	times []syscall.Timespec
}

func (c *copier) create(path string, f File) bool {
	fd, ok := open(path, syscall.O_WRONLY|syscall.O_CREAT|syscall.O_EXCL)
	if !ok {
		return false
	}
	var st syscall.Stat_t
	ok = c.fill(fd, f) && syscall.Fchmod(fd, uint32(f.Perm)) == nil && syscall.Fstat(fd, &st) == nil
	if syscall.Close(fd) != nil || !ok {
		return false
	}
	if c.times == nil {
		c.times = []syscall.Timespec{st.Atim, st.Mtim}
		return true
	}
	return syscall.UtimesNano(path, c.times) == nil
}

func (c *copier) fill(fd int, f File) bool {
	var checksum uint32
	for done := int64(0); done < f.Size; {
		part := c.buf[:min(f.Size-done, int64(len(c.buf)))]
		if !readAt(c.blob, part, f.Offset+done) || !write(fd, part) {
			return false
		}
		checksum = crc32c.Update(checksum, part)
		done += int64(len(part))
	}
	return checksum == f.Checksum
}

// openHitLog opens and locks the [HitLog], unless that is full or being emptied.
func (c Call) openHitLog() (fd int, ok bool) {
	fd, ok = open(Folder(c.Cache)+"/"+HitLog, syscall.O_WRONLY|syscall.O_APPEND|syscall.O_NOFOLLOW)
	if !ok {
		return fd, false
	}
	var st syscall.Stat_t
	if syscall.Flock(fd, syscall.LOCK_SH|syscall.LOCK_NB) != nil || syscall.Fstat(fd, &st) != nil || st.Size >= maxHitLog {
		closeFile(fd)
		return fd, false
	}
	return fd, true
}

func bootID() string {
	fd, ok := open("/proc/sys/kernel/random/boot_id", syscall.O_RDONLY)
	if !ok {
		return ""
	}
	defer closeFile(fd)
	var id [36]byte
	if !readAt(fd, id[:], 0) {
		return ""
	}
	return string(id[:])
}

// open does not wait if it meets a named pipe.
func open(path string, flag int) (fd int, ok bool) {
	fd, err := syscall.Open(path, flag|syscall.O_CLOEXEC|syscall.O_NONBLOCK, 0o600)
	return fd, err == nil
}

func readAt(fd int, p []byte, offset int64) bool {
	n, _ := syscall.Pread(fd, p, offset)
	return n == len(p)
}

func write(fd int, p []byte) bool {
	n, _ := syscall.Write(fd, p)
	return n == len(p)
}

func closeFile(fd int) { _ = syscall.Close(fd) }
