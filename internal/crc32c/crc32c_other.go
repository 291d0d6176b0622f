//go:build !amd64

package crc32c

func update(sum uint32, data []byte) uint32 { return updateByTable(sum, data) }
