//go:build unix && !linux

package process

// bytesWaiting is the request FIONREAD, which package unix lacks.
const bytesWaiting = 0x4004667f
