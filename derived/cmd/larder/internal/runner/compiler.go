package runner

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// This file has what compilers depend on and leave out of their depfiles.

// searchVariables tell C compilers where to find headers and their own parts. A depfile lists
// only what was found, so with one they count without being named.
var searchVariables = []string{
	"CPATH", "C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH", "OBJC_INCLUDE_PATH", "COMPILER_PATH", "GCC_EXEC_PREFIX", "SDKROOT", "NIX_CFLAGS_COMPILE",
}

// flagValues returns what follows any of the flags, in the same argument or as the next.
func flagValues(args []string, flags ...string) (values []string) {
	for i, arg := range args {
		for _, flag := range flags {
			value, ok := strings.CutPrefix(arg, flag)
			if ok && value != "" {
				values = append(values, strings.TrimPrefix(value, "="))
			} else if ok && i+1 < len(args) {
				values = append(values, args[i+1])
			}
		}
	}
	return values
}

// responseFiles returns the paths in the arguments of the form @PATH, which many
// tools replace with that file's words. Those that are not files are the others.
func (t *task) responseFiles() (files, others []string) {
	for _, path := range flagValues(t.Args[1:], "@") {
		path = t.checkout.Relative(path)
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			files = append(files, path)
		} else {
			others = append(others, path)
		}
	}
	return files, others
}

// linkedSystemDirs returns where the folders of system headers really are, for those that are
// given through a symbolic link. Gcc reports the real paths, which stay when the link is switched.
func (t *task) linkedSystemDirs() (resolved []string) {
	if t.Depfile == "" {
		return nil
	}
	dirs := flagValues(t.Args[1:], "-isystem", "-idirafter", "-isysroot", "--sysroot")
	for _, variable := range []string{"C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH"} {
		dirs = append(dirs, filepath.SplitList(os.Getenv(variable))...)
	}
	for _, dir := range dirs {
		dir = t.checkout.Relative(dir)
		if actual, err := filepath.EvalSymlinks(dir); err == nil && actual != filepath.Clean(dir) {
			resolved = append(resolved, t.checkout.Relative(actual))
		}
	}
	return resolved
}

// precompiledHeaders returns those that gcc may have used: the ones beside the reported
// files and in the folders that the arguments name. It lists neither them nor their sources.
func (t *task) precompiledHeaders(reported []string) (paths []string) {
	dirs := flagValues(t.Args[1:], "-I", "-iquote")
	for _, path := range slices.Concat(reported, flagValues(t.Args[1:], "-include")) {
		path = t.checkout.Relative(path)
		if !filepath.IsAbs(path) {
			dirs = append(dirs, filepath.Dir(path))
		}
	}
	slices.Sort(dirs)
	for _, dir := range slices.Compact(dirs) {
		entries, _ := os.ReadDir(dir) // what cannot be read here, gcc cannot read
		for _, e := range entries {
			if strings.HasSuffix(e.Name(), ".gch") {
				paths = append(paths, t.checkout.Relative(dir+"/"+e.Name()))
			}
		}
	}
	return paths
}
