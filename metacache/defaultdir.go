package metacache

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"runtime/debug"
	"strings"
)

// defaultDir returns the folder that is this program's alone. declaredIn is
// the source file that declares the cache.
func defaultDir(declaredIn string) (string, error) {
	base, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("no default folder, so set Options.Dir: %w", err)
	}
	var importPath string
	if info, ok := debug.ReadBuildInfo(); ok {
		importPath = info.Path
	}
	name, err := programFolder(importPath, declaredIn)
	if err != nil {
		return "", err
	}
	return filepath.Join(base, "larder", name), nil
}

// programFolder returns a readable word and a hash that keeps programs apart.
func programFolder(importPath, declaredIn string) (string, error) {
	program := importPath
	if program == "" || strings.HasPrefix(program, "command-line-arguments") {
		program = declaredIn
		// Under -trimpath every such program's file is ./main.go, which leaves
		// only the build to tell them apart.
		if !filepath.IsAbs(declaredIn) {
			build, err := Executable()
			if err != nil {
				return "", err
			}
			program = path.Join(build.String(), path.Base(declaredIn))
		}
	}
	word := strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '-' {
			return r
		}
		return '_'
	}, path.Base(program))
	return word[:min(len(word), 40)] + "-" + TokenOf("program", program).String()[:16], nil
}
