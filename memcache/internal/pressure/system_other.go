//go:build !linux && !darwin && !windows

package pressure

// readSystem knows no limit here, which leaves the Go runtime's.
func readSystem() systemMemory { return systemMemory{} }
