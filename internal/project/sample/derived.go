package sample

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/remote/httpremote"
)

var limits = derived.Limits{Total: 5000, PerName: 4, PerAttr: 2, Bytes: 1 << 30}

// The local cache has enough objects to compact its index.
const localObjects, remoteObjects = 1200, 12

// object describes the ith object. The first ten grow past what rides in a remote's record.
func object(i int) (name string, data []byte, opts derived.SaveOptions) {
	size := i % 50
	if i < 10 {
		size = i * i * 12_000
	}
	opts = derived.SaveOptions{Attrs: derived.Attrs{"n": fmt.Sprint(i), "os": "linux"}, EvictBy: "os"}
	if i%3 == 0 {
		opts.Storage = derived.Compressed
	}
	return fmt.Sprint("object/", i/2), content(i%100, size), opts
}

func saveObjects(p Place, c *derived.Cache, n int) {
	ctx := context.Background()
	ok(c.SetLimits(limits))
	for i := range n {
		name, data, opts := object(i)
		must(c.Save(ctx, name, bytes.NewReader(data), opts))
	}
	ok(os.MkdirAll(p.path("tree/bin/empty"), 0o777))
	ok(os.WriteFile(p.path("tree/bin/tool"), content(1, 5000), 0o755))
	must(c.SaveFile(ctx, "tree", p.path("tree"), derived.SaveOptions{}))
}

func readObjects(p Place, c *derived.Cache, n int) {
	ctx := context.Background()
	for i := range n {
		name, data, opts := object(i)
		h := must(c.Get(ctx, name, opts.Attrs))
		same(name, must(io.ReadAll(h)), data)
		ok(h.Close())
	}
	h := must(c.Get(ctx, "tree", nil))
	ok(h.Restore(ctx, p.path("restored"), derived.RestoreOptions{}))
	ok(h.Close())
	same("the tree's file", must(os.ReadFile(p.path("restored/bin/tool"))), content(1, 5000))
	same("its mode", must(os.Stat(p.path("restored/bin/tool"))).Mode(), must(os.Stat(p.path("tree/bin/tool"))).Mode())
	same("entries of the tree's empty folder", len(must(os.ReadDir(p.path("restored/bin/empty")))), 0)
}

// listing describes every object, in the order in which Find yields them.
func listing(c *derived.Cache) []byte {
	var text []byte
	for o, err := range c.Find(derived.Query{}) {
		ok(err)
		text = fmt.Appendln(text, o.ID, o.Name, o.Attrs, o.Version, o.Size, o.Digest, o.Mode,
			o.ModTime.UnixNano(), o.Saved.UnixNano(), o.Accessed.UnixNano())
	}
	return text
}

func writeDerived(p Place) {
	c := must(derived.Open(p.path("cache"), derived.Options{}))
	saveObjects(p, c, localObjects)
	for _, text := range []string{"superseded", "current"} {
		o := must(c.Save(context.Background(), "twice", bytes.NewReader([]byte(text)), derived.SaveOptions{}))
		ok(c.SetVersion(o.ID, derived.Version{Generation: 1, Revision: len(text)}))
	}
	must(c.Get(context.Background(), "tree", nil)) // a lease that the process takes with it
	ok(os.WriteFile(p.path("listing"), listing(c), 0o666))
}

func readDerived(p Place) {
	c := must(derived.Open(p.path("cache"), derived.Options{}))
	same("limits", must(c.Limits()), limits)
	same("objects", string(listing(c)), string(must(os.ReadFile(p.path("listing")))))
	readObjects(p, c, localObjects)
	report := must(c.Verify(context.Background(), derived.VerifyOptions{}))
	same("objects verified and damaged", []int64{report.Objects, report.Damaged}, []int64{localObjects + 3, 0})
	ok(c.Close())
}

func openWithRemote(p Place, dir string) *derived.Cache {
	return must(derived.Open(p.path(dir), derived.Options{Remote: must(httpremote.New(p.Remote, httpremote.Options{}))}))
}

func writeRemote(p Place) {
	c := openWithRemote(p, "writer")
	saveObjects(p, c, remoteObjects)
	ok(c.Close())
}

func readRemote(p Place) {
	c := openWithRemote(p, "reader")
	readObjects(p, c, remoteObjects)
	ok(c.Close())
}
