// Counter prints how many times it has been run.
package main

import (
	"fmt"

	"github.com/larder/larder/metacache"
)

var counts = metacache.New[string, int]("counts", metacache.Fixed("v1"), metacache.Options{})

func main() {
	runs, _ := counts.Get("runs")
	counts.Set("runs", runs+1)
	fmt.Println(runs + 1)
}
