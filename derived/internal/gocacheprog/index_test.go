package gocacheprog

import (
	"io"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
)

func TestOnlyTheIndexesOfACheckoutsFoldersAreItsOwn(t *testing.T) {
	c := Checkout{Dir: filepath.FromSlash("/work/app"), Foreign: []string{"", filepath.FromSlash("/work/app/.mod/")}}
	for output, want := range map[string]bool{
		"go index v2\n /work/app/p/p.go":        true,
		"go index v2\n /work/app/vendor/x/x.go": true,
		"go index v2\n /work/app/.mod/x/x.go":   false,
		"go index v2\n /work/apple/p.go":        false,
		"go index v2\n p.go":                    false,
		"!<arch>\n /work/app/p/p.go":            false,
	} {
		r := strings.NewReader(filepath.FromSlash(output))
		check.Equal(t, output, c.IsOwnIndex(io.NewSectionReader(r, 0, r.Size())), want)
	}
}
