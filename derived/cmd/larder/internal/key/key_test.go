package key_test

import (
	"testing"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/key"
	"github.com/larder/larder/internal/check"
)

func arguments(args ...string) (m key.Material) {
	for _, arg := range args {
		m = m.Add(key.Argument, "", arg)
	}
	return m
}

func TestPartsCannotRunTogether(t *testing.T) {
	var none key.Material
	keys := map[string]bool{}
	all := []key.Material{
		none, arguments(""), arguments("a", "b"), arguments("ab"), arguments("a", "b", ""),
		none.Add(key.Argument, "a", "b"), none.Add(key.Attribute, "a", "b"), none.Add(key.Attribute, "ab", ""),
		none.AddFiles(key.Input, []inputs.File{{Path: "a"}}), none.AddFiles(key.Input, []inputs.File{{Path: "a", Link: "b"}}),
	}
	for _, m := range all {
		keys[m.Key()] = true
	}
	check.Equal(t, "different keys", len(keys), len(all))
}

func TestDifferencesNameOnlyWhatDiffers(t *testing.T) {
	file := func(path string, digest byte) []inputs.File {
		return []inputs.File{{Path: path, Digest: [32]byte{digest}}}
	}
	last := arguments("cc", "-O1", "a.c").AddFiles(key.Input, file("a.c", 1)).AddFiles(key.Reported, file("a.c", 1)).AddFiles(key.Reported, file("a.h", 1))
	now := arguments("cc", "-I"+inputs.WorkingDir, "-g", "a.c").AddFiles(key.Input, file("a.c", 2)).AddFiles(key.Reported, file("a.c", 2))
	check.Equal(t, "reasons", key.Differences(last, now), []string{
		`argument 1 was "-O1" and is now "-I$PWD" "-g"`, `the input "a.c" changed`, `the input "a.h" is gone`,
	})
	check.Equal(t, "reasons", key.Differences(last, last), nil)
	check.Equal(t, "names in what is cut short", last[:len(last)-1].Names(key.Reported), []string{"a.c"})
}
