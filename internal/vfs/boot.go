package vfs

import (
	"hash/fnv"
	"math/rand/v2"
	"sync"
)

// Boot returns a number that changes when the machine restarts. If the system
// will not say, it changes with each process.
var Boot = sync.OnceValue(func() uint64 {
	id, err := bootID()
	if err != nil {
		return rand.Uint64()
	}
	h := fnv.New64a()
	h.Write(id)
	return h.Sum64()
})
