package process

import (
	"encoding/binary"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
)

// watchReads returns a function, to be called once, that reports whether anyone has read
// from a pipe or a terminal since. It returns nil if the system will not tell.
func watchReads(f *os.File) (wasRead func() bool) {
	watcher, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		return nil
	}
	if !seesPipes(watcher) || !watch(watcher, int(f.Fd())) {
		_ = unix.Close(watcher)
		return nil
	}
	return func() bool {
		defer func() { _ = unix.Close(watcher) }()
		return hasEvents(watcher)
	}
}

// seesPipes tries the watcher out, since a sandbox may take a watch and then report nothing.
func seesPipes(watcher int) bool {
	var ends [2]int
	if unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK) != nil {
		return false
	}
	watching := watch(watcher, ends[0])
	_, _ = unix.Write(ends[1], []byte{0})
	_, _ = unix.Read(ends[0], make([]byte, 1))
	_, _ = unix.Close(ends[0]), unix.Close(ends[1])
	return watching && hasEvents(watcher)
}

// watch asks for the first read alone, so that the queue stays short.
func watch(watcher, fd int) bool {
	_, err := unix.InotifyAddWatch(watcher, "/proc/self/fd/"+strconv.Itoa(fd), unix.IN_ACCESS|unix.IN_ONESHOT)
	return err == nil
}

// hasEvents empties the watcher's queue, and reports whether there was anything in it.
func hasEvents(watcher int) bool {
	n, _ := unix.Read(watcher, make([]byte, 1024))
	return n > 0
}

// WatchFiles returns a function, to be called once, that returns those of the files that have
// been read since, before anything was written to them. It misses a read through a mapping.
func WatchFiles(paths []string) (readFirst func() []string) {
	none := func() []string { return nil }
	if len(paths) == 0 {
		return none
	}
	watcher, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		return none
	}
	watched := make(map[int][]string) // hard links share a watch
	for _, path := range paths {
		if watch, err := unix.InotifyAddWatch(watcher, path, unix.IN_ACCESS|unix.IN_MODIFY|unix.IN_ONESHOT); err == nil {
			watched[watch] = append(watched[watch], path)
		}
	}
	return func() (read []string) {
		defer func() { _ = unix.Close(watcher) }()
		// Each watch gives at most one event and a notice of its end. Neither has a name.
		events := make([]byte, 2*len(paths)*unix.SizeofInotifyEvent)
		n, _ := unix.Read(watcher, events)
		for event := range slices.Chunk(events[:max(n, 0)], unix.SizeofInotifyEvent) {
			watch, mask := binary.NativeEndian.Uint32(event), binary.NativeEndian.Uint32(event[4:])
			if mask&unix.IN_ACCESS != 0 {
				read = append(read, watched[int(watch)]...)
			}
		}
		return read
	}
}
