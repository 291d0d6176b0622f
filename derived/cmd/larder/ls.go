package main

import (
	"bufio"
	"context"
	"encoding/hex"
	"flag"
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/runner"
)

var lsCommand = command{
	name:    "ls",
	summary: "list the objects",
	forms:   []string{"[FLAGS] [NAME]"},
	detail: `Ls prints the ID, mode, size, last use, name and attributes of each object, or of
those saved or run as NAME. Listing does not count as use.`,
	define: func(e *env, flags *flag.FlagSet) action {
		query := derived.Query{Attrs: attrFlag(flags, "only objects that have this attribute, as `KEY=VALUE`")}
		asJSON := newBoolFlag(flags, "json", "print each object as a line of JSON")
		return func(ctx context.Context, args []string) error {
			if len(args) > 0 {
				if err := expect(args, "NAME"); err != nil {
					return err
				}
				query.Name = args[0]
			}
			return e.withCache(ctx, func(cache *derived.Cache) error {
				return list(e.out, e.find(cache, query), *asJSON)
			})
		}
	},
}

// find yields what query selects. A name also selects the objects that
// "larder run" has stored for it, which have names of their own and no attributes.
func (e *env) find(cache *derived.Cache, query derived.Query) iter.Seq2[derived.Object, error] {
	if query.Name == "" || len(query.Attrs) > 0 || !runner.HasRun(e.dir) {
		return cache.Find(query)
	}
	return func(yield func(derived.Object, error) bool) {
		for o, err := range cache.Find(derived.Query{}) {
			if (err != nil || o.Name == query.Name || runner.Owns(query.Name, o)) && !yield(o, err) {
				return
			}
		}
	}
}

func list(w io.Writer, objects iter.Seq2[derived.Object, error], asJSON bool) error {
	out := bufio.NewWriter(w)
	for object, err := range objects {
		if err == nil && asJSON {
			err = printJSON(out, describe(object))
		} else if err == nil {
			err = printObject(out, object)
		}
		if err != nil {
			return err
		}
	}
	return out.Flush()
}

func printObject(w io.Writer, o derived.Object) error {
	line := fmt.Appendf(nil, "%s  %s  %9s  %s  %s", o.ID, o.Mode, formatSize(o.Size), o.Accessed.Local().Format(time.DateTime), word(o.Name))
	for _, key := range slices.Sorted(maps.Keys(o.Attrs)) {
		line = fmt.Appendf(line, " %s=%s", word(key), word(o.Attrs[key]))
	}
	_, err := w.Write(append(line, '\n'))
	return err
}

// The JSON forms are types of their own so that they stay as they are when the
// library's grow.

type objectJSON struct {
	ID       derived.ID    `json:"id"`
	Name     string        `json:"name"`
	Attrs    derived.Attrs `json:"attrs"`
	Version  *versionJSON  `json:"version,omitempty"`
	Type     string        `json:"type"`
	Mode     string        `json:"mode"`
	Size     int64         `json:"size"`
	SHA256   string        `json:"sha256"`
	Modified time.Time     `json:"modified"`
	Saved    time.Time     `json:"saved"`
	Accessed time.Time     `json:"accessed"`
}

type versionJSON struct {
	Generation int `json:"generation"`
	Revision   int `json:"revision"`
}

func describe(o derived.Object) objectJSON {
	j := objectJSON{
		ID: o.ID, Name: o.Name, Attrs: derived.Attrs{}, Version: (*versionJSON)(o.Version),
		Type: "file", Mode: fmt.Sprintf("%04o", uint32(o.Mode.Perm())), Size: o.Size, SHA256: hex.EncodeToString(o.Digest[:]),
		Modified: o.ModTime.UTC(), Saved: o.Saved.UTC(), Accessed: o.Accessed.UTC(),
	}
	maps.Copy(j.Attrs, o.Attrs)
	if o.Mode.IsDir() {
		j.Type = "tree"
	}
	return j
}
