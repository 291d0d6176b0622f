package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/bench/harness"
)

// outputs yields the objects that s's larder holds, with their content.
func (s *setup) outputs() iter.Seq2[derived.Object, []byte] {
	return func(yield func(derived.Object, []byte) bool) {
		cache := harness.Must(derived.Open(s.progDir(), derived.Options{}))
		defer func() { harness.Check(cache.Close()) }()
		for o, err := range cache.Find(derived.Query{}) {
			harness.Check(err)
			h := harness.Must(cache.Open(o.ID))
			content, err := io.ReadAll(h)
			harness.Check(errors.Join(err, h.Close()))
			if !yield(o, content) {
				return
			}
		}
	}
}

// archiveOf returns a setup that unpacks an archive of the go command's own
// cache, as setup-go does, and then builds. The archive is on disk already, and
// has exactly the outputs that from's larder holds, which saves a cold build.
func archiveOf(from *setup) harness.Contender {
	s := &setup{lab: from.lab, name: from.name + " as an archive", work: from.work}
	s.empty()
	write := func(name string, data []byte) {
		path := filepath.Join(s.goCache(), name[:2], name)
		harness.Check(errors.Join(os.MkdirAll(filepath.Dir(path), 0o777), os.WriteFile(path, data, 0o666)))
	}
	for o, content := range from.outputs() {
		action := strings.TrimPrefix(o.Name, "go/")
		write(fmt.Sprintf("%x-d", o.Digest), content)
		write(action+"-a", fmt.Appendf(nil, "v1 %s %x %20d %20d\n", action, o.Digest, o.Size, o.ModTime.UnixNano()))
	}
	archive := s.dir() + ".tar.zst"
	tar("-c", archive, s.goCache(), ".")
	return harness.Contender{Name: "archive", Measure: func() float64 {
		s.empty()
		harness.Check(os.MkdirAll(s.goCache(), 0o777))
		return harness.PerOp(1, func() { tar("-x", archive, s.goCache()) })/1e6 + s.warm()
	}}
}

func tar(mode, archive, dir string, names ...string) {
	if out, err := exec.Command("tar", append([]string{mode, "--zstd", "-f", archive, "-C", dir}, names...)...).CombinedOutput(); err != nil {
		log.Panicf("tar, which needs zstd too: %v\n%s", err, out)
	}
}

// compressedSize returns the bytes that distinct contents take as Compressed objects.
func (l *lab) compressedSize(contents [][]byte) int64 {
	dir := harness.Must(os.MkdirTemp(l.scratch, "size"))
	cache := harness.Must(derived.Open(dir, derived.Options{}))
	for i, content := range contents {
		harness.Must(cache.Save(context.Background(), fmt.Sprint(i), bytes.NewReader(content), derived.SaveOptions{Storage: derived.Compressed}))
	}
	size := cache.Stats().Bytes
	harness.Check(errors.Join(cache.Close(), os.RemoveAll(dir)))
	return size
}
