package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"sync/atomic"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/runner"
)

var rmCommand = command{
	name:    "rm",
	summary: "remove objects from this machine",
	forms:   []string{"[FLAGS] NAME", "[FLAGS] -attr KEY=VALUE", "[FLAGS] -id ID", "[FLAGS] -all"},
	detail: `Rm removes what "larder ls" lists for the same NAME and attributes. If that is
nothing, the exit status is 1. A remote keeps its copies.`,
	define: func(e *env, flags *flag.FlagSet) action {
		query := derived.Query{Attrs: attrFlag(flags, "only objects that have this attribute, as `KEY=VALUE`")}
		var id derived.ID
		parsedFlag(flags, &id, "id", "remove the object with this `ID`", parseID)
		all := newBoolFlag(flags, "all", "remove every object")
		force := newBoolFlag(flags, "f", "succeed even if there is nothing to remove")
		return func(ctx context.Context, args []string) error {
			if len(args) > 0 {
				if err := expect(args, "NAME"); err != nil {
					return err
				}
				query.Name = args[0]
			}
			byID, byQuery := id != derived.ID{}, query.Name != "" || len(query.Attrs) > 0
			if byID && byQuery || *all == (byID || byQuery) {
				return usageError("choose the objects in one way: by NAME and -attr, by -id, or with -all")
			}
			return e.withCache(ctx, func(cache *derived.Cache) (err error) {
				runner.RemoveShortcuts(e.dir)
				if byID {
					err = cache.Remove(id)
				} else {
					err = removeMatches(e, cache, query)
				}
				if errors.Is(err, derived.ErrNotFound) && (*force || *all) {
					return nil
				}
				return err
			})
		}
	},
}

func removeMatches(e *env, cache *derived.Cache, query derived.Query) error {
	var removed atomic.Int64
	defer e.console.progress(func() string { return fmt.Sprintf("removed %d objects", removed.Load()) })()
	for object, err := range e.find(cache, query) {
		if err != nil {
			return err
		}
		// Another process may have removed it since Find saw it.
		if err := cache.Remove(object.ID); err != nil && !errors.Is(err, derived.ErrNotFound) {
			return err
		}
		removed.Add(1)
	}
	if removed.Load() == 0 {
		return fmt.Errorf("nothing to remove: %w", derived.ErrNotFound)
	}
	return nil
}
