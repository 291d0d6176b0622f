// Package crc32c computes the Castagnoli checksum, as [hash/crc32] does.
//
//	sum := crc32c.Checksum(data)
//
// On amd64 the standard library first builds tables, which takes 0.3 ms, a tenth of
// the life of a brief process. This package needs none there.
package crc32c

import (
	"hash/crc32"
	"sync"
)

// Checksum returns the checksum of data.
func Checksum(data []byte) uint32 { return Update(0, data) }

// Update returns the checksum of data after bytes whose checksum is sum.
func Update(sum uint32, data []byte) uint32 { return update(sum, data) }

var table = sync.OnceValue(func() *crc32.Table { return crc32.MakeTable(crc32.Castagnoli) })

func updateByTable(sum uint32, data []byte) uint32 { return crc32.Update(sum, table(), data) }
