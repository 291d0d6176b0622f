package gocacheprog

import (
	"io"
	"os"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A warm build is hundreds of short waits for the next request. The runtime takes each for a blocked
// thread: its monitor wakes every 20 µs, hands the processor on, and competes with the go command for
// the cores. Raw system calls spare that, which takes 13 ms off a warm build of net/http.
//
// A goroutine in a raw call keeps its processor, and a collection cannot start until it returns. So
// they are used only while no other goroutine has work, and only on the process's own standard input
// and output, whose other end is not waiting for this process's collector.

// rawPipes returns in and out, changed to use raw system calls whenever idle reports true.
func rawPipes(in io.Reader, out io.Writer, idle func() bool) (io.Reader, io.Writer) {
	if descriptorOf(in) != syscall.Stdin || descriptorOf(out) != syscall.Stdout {
		return in, out
	}
	return rawReader{in, idle}, rawWriter{out, idle}
}

// descriptorOf returns -1 for anything but an open file.
func descriptorOf[T any](stream T) int {
	descriptor := -1
	if f, ok := any(stream).(*os.File); ok {
		if conn, err := f.SyscallConn(); err == nil {
			_ = conn.Control(func(fd uintptr) { descriptor = int(fd) })
		}
	}
	return descriptor
}

type rawReader struct {
	ordinary io.Reader
	idle     func() bool
}

// Read leaves long waits, the end of the input and errors to the ordinary reader.
func (r rawReader) Read(p []byte) (int, error) {
	if r.idle() && inputArrives() {
		if n := transfer(unix.SYS_READ, syscall.Stdin, p); n > 0 {
			return n, nil
		}
	}
	return r.ordinary.Read(p)
}

// inputArrives waits a while for input. Unlike a read, a poll ends at the signal by which the runtime
// preempts a goroutine, every 10 ms and for a collection.
func inputArrives() bool {
	const maxPreemptions = 5
	input := unix.PollFd{Fd: int32(syscall.Stdin), Events: unix.POLLIN}
	for range maxPreemptions {
		_, _, errno := syscall.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&input)), 1, 0, 0, 0, 0)
		if errno != syscall.EINTR {
			return errno == 0
		}
		runtime.Gosched()
	}
	return false
}

type rawWriter struct {
	ordinary io.Writer
	idle     func() bool
}

func (w rawWriter) Write(p []byte) (int, error) {
	n := 0
	if w.idle() {
		n = transfer(unix.SYS_WRITE, syscall.Stdout, p)
	}
	if n == len(p) {
		return n, nil
	}
	rest, err := w.ordinary.Write(p[n:])
	return n + rest, err
}

// transfer makes a raw read or write, and returns zero after an error.
func transfer(call uintptr, fd int, p []byte) int {
	n, _, errno := syscall.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)))
	if errno != 0 {
		return 0
	}
	return int(n)
}
