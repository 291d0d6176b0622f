//go:build !linux

package early

func useHugePage() {}
