package runner

import (
	"bytes"
	"context"
	"slices"
)

// holdsCheckoutPath reports whether the result would be wrong in another checkout, because
// a link in it leads into this one, or the command has repeated a path that it was given.
//
// The key of "cc -I/my/checkout/include" is the same in every checkout, which is right only
// if that path leaves no trace. The depfile is an exception, since a restore rewrites it.
func (rec *recording) holdsCheckoutPath(ctx context.Context) (bool, error) {
	t := rec.task
	leadsHere := func(link string) bool { return t.checkout.Portable(link) != link }
	for _, e := range rec.entries {
		if leadsHere(e.link) || e.content != nil && slices.ContainsFunc(e.content.Links(), leadsHere) {
			return true, nil
		}
	}
	if !t.namesCheckout {
		return false, nil
	}
	files, stdout, stderr := newFinder(t.checkout.Dirs()), newFinder(t.checkout.Dirs()), newFinder(t.checkout.Dirs())
	for _, e := range rec.entries {
		if e.content == nil || t.Depfile != "" && e.path == t.checkout.Relative(t.Depfile) {
			continue
		}
		if err := e.content.Write(ctx, files); err != nil {
			return false, err
		}
	}
	err := rec.log.Replay(stdout, stderr)
	return files.found || stdout.found || stderr.found, err
}

// A finder is a writer that looks for any of some texts.
type finder struct {
	texts   [][]byte
	longest int
	window  []byte // the end of what came before, in which a match may have begun
	found   bool
}

func newFinder(texts []string) *finder {
	f := new(finder)
	for _, text := range texts {
		f.texts, f.longest = append(f.texts, []byte(text)), max(f.longest, len(text))
	}
	return f
}

func (f *finder) Write(p []byte) (int, error) {
	f.window = append(f.window, p...)
	f.found = f.found || slices.ContainsFunc(f.texts, func(text []byte) bool { return bytes.Contains(f.window, text) })
	f.window = slices.Delete(f.window, 0, max(0, len(f.window)-f.longest))
	return len(p), nil
}
