// Write stores the sample data: write FOLDER URL. It exits without closing
// every cache, so that the reader also meets what a killed process leaves.
package main

import (
	"log"
	"os"
	"path/filepath"

	"github.com/larder/larder/internal/project/sample"
)

func main() {
	for _, part := range sample.Parts {
		dir := filepath.Join(os.Args[1], part.Name)
		if err := os.MkdirAll(dir, 0o777); err != nil {
			log.Fatal(err)
		}
		part.Write(sample.Place{Dir: dir, Remote: os.Args[2]})
	}
}
