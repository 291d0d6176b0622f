package process

import (
	"os"
	"unsafe"

	"golang.org/x/sys/windows"
)

var peekNamedPipe = windows.NewLazySystemDLL("kernel32.dll").NewProc("PeekNamedPipe")

func peekPipe(f *os.File) pipeState {
	var waiting uint32
	// The pointer is converted in the call itself, which keeps it valid until that returns.
	ok, _, _ := peekNamedPipe.Call(f.Fd(), 0, 0, 0, uintptr(unsafe.Pointer(&waiting)), 0)
	return pipeState{waiting: int(waiting), ended: ok == 0}
}
