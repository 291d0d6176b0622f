package process

import "os"

func isForeground(*os.File) bool { return false }

// A witness has nothing to find out here, since a console's events go to all its processes.
type witness struct{}

func (*witness) start()             {}
func (*witness) saw(os.Signal) bool { return true }
func (*witness) stop()              {}
