// Package shortcut repeats a hit of "larder run" without opening the cache.
//
//	if call, ok := shortcut.CallOf(os.Args[1:]); ok {
//		hit, err := call.Follow(os.Stdin, os.Stdout, os.Stderr)
//	}
//
// After a run, package runner leaves a shortcut: a small file that says "this very
// command line, in this folder, gave these bytes of that blob, and will again while
// these paths keep their stamps". To follow it takes no flag parsing, no key and no
// index. Whatever is not exactly as it says is left to package runner, so a shortcut
// decides nothing by itself, and losing one costs only time.
//
// Shortcuts exist only on Linux. Package early depends on this one, so it must import
// little: not even strings or fmt.
package shortcut

import (
	"hash/fnv"
	"io/fs"
	"os"
	"strconv"
	"syscall"

	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
)

// A Shortcut is what a call depends on, and what it gives.
type Shortcut struct {
	Expires      int64 // in Unix seconds; zero for never
	IgnoresStdin bool  // it holds even if a pipe on standard input may have data
	Variables    []string
	Checks       []stamp.Check

	Blob  string // the path of the file that holds the outputs
	Files []File
	Text  []Text
}

// A File is one output.
type File struct {
	Path         string
	Perm         fs.FileMode
	Offset, Size int64  // in the blob
	Checksum     uint32 // CRC-32C
}

// A Text is a piece of what the command printed.
type Text struct {
	Stderr bool
	Text   string
}

// A Call is one command line, in one working directory, since one start of the machine.
type Call struct {
	Cache string // the cache's folder
	ID    string // the name of its shortcut's file, of IDLength characters
	text  string // all that identifies it
}

// IDLength is that of a [Call]'s ID.
const IDLength = 16

// HitLog is the name of the file, beside the shortcuts, that gets a call's ID for each
// hit. Package runner counts them as accesses and empties it, under an exclusive
// lock. Those who append hold a shared one.
const HitLog = "hits"

// Folder returns where this user's shortcuts for a cache are. They say which files
// to write, so no user follows another's.
func Folder(cache string) string { return cache + "/run/shortcuts-" + strconv.Itoa(os.Geteuid()) }

// Version is part of every shortcut and of every key. It changes whenever the meaning of a command
// line or the layout of either does, or that of a result.
const Version = "1"

// CallOf returns the call for larder's arguments, or false if that can have no shortcut.
func CallOf(args []string) (Call, bool) {
	cache := guessCache(args)
	if cache == "" {
		return Call{}, false
	}
	boot := bootID()
	dir, err := os.Getwd()
	resolved, resolvedErr := syscall.Getwd() // dir may lead through a link
	if boot == "" || err != nil || resolvedErr != nil {
		return Call{}, false
	}
	text := make([]byte, 0, 512)
	for _, part := range append([]string{Version, cache, dir, resolved}, args...) {
		text = append(append(text, part...), 0)
	}
	// The ID leaves out the boot, so that a new shortcut replaces one from before a restart.
	h := fnv.New64a()
	h.Write(text)
	const leadingDigit = 1 << 63
	return Call{Cache: cache, ID: strconv.FormatUint(h.Sum64()|leadingDigit, 16), text: string(text) + boot}, true
}

// guessCache returns the cache's folder if args look like those of "larder run". A wrong
// guess does no harm, since a shortcut is left only where the guess proves right.
func guessCache(args []string) string {
	dir, isRun := os.Getenv("LARDER_DIR"), false
	for i := 0; i < len(args)-1 && args[i] != "--"; i++ {
		switch arg := args[i]; {
		case arg == "run":
			isRun = true
		case arg == "-dir" || arg == "--dir":
			dir = args[i+1]
		case hasPrefix(arg, "-dir="):
			dir = arg[len("-dir="):]
		case hasPrefix(arg, "--dir="):
			dir = arg[len("--dir="):]
		}
	}
	switch {
	case !isRun:
		return ""
	case hasPrefix(dir, "~/"):
		return os.Getenv("HOME") + dir[1:]
	case dir != "":
		return dir
	}
	parent, err := os.UserCacheDir()
	if err != nil {
		return ""
	}
	return parent + "/larder-derived"
}

func hasPrefix(s, prefix string) bool { return len(s) >= len(prefix) && s[:len(prefix)] == prefix }

// sumOfVariables stands for the values that the variables have now, which may be secrets.
func sumOfVariables(names []string) uint64 {
	h := fnv.New64a()
	for _, name := range names {
		if value, isSet := os.LookupEnv(name); isSet {
			h.Write([]byte("=" + value))
		}
		h.Write([]byte{0})
	}
	return h.Sum64()
}
