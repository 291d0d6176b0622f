// Command lrudisk measures package lrudisk beside other disk caches and beside
// the bare file operations. Everything is in the operating system's page cache,
// nothing is synced, and lrudisk verifies its checksums.
package main

import (
	"slices"

	"github.com/larder/larder/internal/bench/harness"
)

func main() {
	harness.Main("lrudisk", slices.Concat(valueRows(), journalRows(), streamRows(), packedRows(), churnRows()))
}
