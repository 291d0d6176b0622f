package sortedmap_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"maps"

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

// A leaderboard: the key sorts by score, and then by name.
func ExampleMap_Rank() {
	type standing struct {
		negatedScore int
		name         string
	}
	var board sortedmap.Map[standing, struct{}]
	for name, score := range map[string]int{"ana": 70, "bo": 95, "cy": 80} {
		board.Set(standing{-score, name}, struct{}{})
	}
	leader, _, _ := board.At(0)
	fmt.Println(leader.name, "leads; cy is number", 1+board.Rank(standing{-80, "cy"}))
	// Output: bo leads; cy is number 2
}

func ExamplePrefix() {
	sizes := sortedmap.Collect(maps.All(map[string]int{"net/url": 41, "os": 96, "net/http": 880}))
	for name, size := range sortedmap.Prefix(sizes, "net/") {
		fmt.Println(name, size)
	}
	// Output:
	// net/http 880
	// net/url 41
}

func ExampleMap_MarshalJSON() {
	var ports sortedmap.Map[int, string]
	ports.Set(443, "https")
	ports.Set(80, "http")
	data, err := json.Marshal(&ports)
	fmt.Println(string(data), err)
	// Output: {"80":"http","443":"https"} <nil>
}

// bufferEncoding stores a bytes.Buffer, whose fields are all unexported. For a
// protobuf message, the two methods would call proto.Marshal and proto.Unmarshal.
type bufferEncoding struct{}

func (bufferEncoding) Marshal(b *bytes.Buffer) ([]byte, error) { return b.Bytes(), nil }

func (bufferEncoding) Unmarshal(data []byte) (*bytes.Buffer, error) {
	return bytes.NewBuffer(data), nil
}

// The same type would serve in a metacache.Cache, an lrudisk.Typed or a derived.Typed.
func ExampleEncoded() {
	type buffer = sortedmap.Encoded[*bytes.Buffer, bufferEncoding]

	var saved, loaded sortedmap.Map[string, buffer]
	saved.Set("greeting", buffer{Value: bytes.NewBufferString("hello")})
	data, err := saved.MarshalBinary()
	if err != nil {
		log.Fatal(err)
	}
	if err := loaded.UnmarshalBinary(data); err != nil {
		log.Fatal(err)
	}
	greeting, _ := loaded.Get("greeting")
	fmt.Println(greeting.Value)
	// Output: hello
}

// JSON is a ready encoding. Here it stores a struct inside an any, which comes
// back as package encoding/json reads it.
func ExampleJSON() {
	type document = sortedmap.Encoded[any, sortedmap.JSON[any]]

	var saved, loaded sortedmap.Map[int, document]
	saved.Set(1, document{Value: struct{ Name string }{"larder"}})
	data, err := saved.MarshalBinary()
	if err != nil {
		log.Fatal(err)
	}
	if err := loaded.UnmarshalBinary(data); err != nil {
		log.Fatal(err)
	}
	first, _ := loaded.Get(1)
	fmt.Println(first.Value)
	// Output: map[Name:larder]
}
