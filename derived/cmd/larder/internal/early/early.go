// Package early does what has to precede the initialization of the rest of the program.
// Package main imports it for that effect alone.
//
// This is a trick. A build starts larder once for each file, and initializing crypto, net/http
// and the AWS SDK takes as long as a whole hit of ccache. Go initializes packages in the order
// of their paths, each as soon as its imports are done. This one imports little but os, and so
// comes before nearly all of those. Were it to come later, larder would only be slower.
//
// Following a shortcut here takes a hit for one C file from 2.1 times the time of ccache to 1.3.
package early

import (
	"os"

	"github.com/larder/larder/derived/cmd/larder/internal/shortcut"
)

// exitFailure is package main's status for an error.
const exitFailure = 3

func init() {
	if call, ok := shortcut.CallOf(os.Args[1:]); ok {
		hit, err := call.Follow(os.Stdin, os.Stdout, os.Stderr)
		if err != nil {
			_, _ = os.Stderr.WriteString("larder: " + err.Error() + "\n")
			os.Exit(exitFailure)
		}
		if hit {
			os.Exit(0)
		}
	}
	useHugePage()
}
