//go:build !linux && !darwin

package stamp

import "io/fs"

func (*Info) addSystem(fs.FileInfo) {}
