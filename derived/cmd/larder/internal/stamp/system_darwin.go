package stamp

import (
	"io/fs"
	"syscall"
)

func (i *Info) addSystem(from fs.FileInfo) {
	if st, ok := from.Sys().(*syscall.Stat_t); ok {
		i.Changed, i.Links = st.Ctimespec.Nano(), uint32(st.Nlink)
	}
}
