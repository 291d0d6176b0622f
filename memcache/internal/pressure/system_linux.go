package pressure

import (
	"os"
	"sync"
)

var ownCgroups = sync.OnceValue(func() []cgroup { return findCgroups(os.DirFS("/")) })

func readSystem() systemMemory { return readLinux(os.DirFS("/"), ownCgroups()) }
