package sortedmap_test

import (
	"errors"
	"fmt"
	"log"

	sortedmap "github.com/larder/larder/map"
)

func Example() {
	var sizes sortedmap.Map[string, int]
	sizes.Set("net/url", 41)
	sizes.Set("os", 96)
	sizes.Set("fmt", 120)
	sizes.Set("net/http", 880)

	// '0' follows '/', so this range is everything under net.
	for name, size := range sizes.Range("net/", "net0") {
		fmt.Println(name, size)
	}
	// Output:
	// net/http 880
	// net/url 41
}

// A struct sorts by its fields, in the order of their declaration.
func Example_structKeys() {
	type position struct {
		file string
		line int
	}
	var notes sortedmap.Map[position, string]
	notes.Set(position{"main.go", 100}, "unused result")
	notes.Set(position{"main.go", 9}, "unused import")
	notes.Set(position{"doc.go", 1}, "missing comment")

	for at, note := range notes.All() {
		fmt.Printf("%s:%d: %s\n", at.file, at.line, note)
	}
	// Output:
	// doc.go:1: missing comment
	// main.go:9: unused import
	// main.go:100: unused result
}

func ExampleMap_Floor() {
	var symbols sortedmap.Map[uint64, string]
	symbols.Set(0x1000, "main")
	symbols.Set(0x1400, "parse")

	const address = 0x1420
	if start, name, ok := symbols.Floor(address); ok {
		fmt.Printf("%s+%#x\n", name, address-start)
	}
	// Output: parse+0x20
}

func ExampleMap_Clone() {
	var stock sortedmap.Map[string, int]
	stock.Set("apples", 3)
	stock.Set("pears", 0)

	snapshot := stock.Clone()
	for fruit, n := range stock.All() {
		if n == 0 {
			stock.Delete(fruit)
		}
	}
	fmt.Println(stock.Len(), snapshot.Len())
	// Output: 1 2
}

func ExampleAttach() {
	var ports sortedmap.Map[uint16, string]
	ports.Set(443, "https")
	ports.Set(22, "ssh")
	data, err := ports.MarshalBinary()
	if err != nil {
		log.Fatal(err)
	}

	// The data might as well come from go:embed or a mapped file.
	table, err := sortedmap.Attach[uint16, string](data)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(table.Get(22))
	for entry, err := range table.All() {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(entry.Key, entry.Value)
	}

	_, err = sortedmap.Attach[int, string](data)
	fmt.Println(errors.Is(err, sortedmap.ErrType))
	// Output:
	// ssh true <nil>
	// 22 ssh
	// 443 https
	// true
}
