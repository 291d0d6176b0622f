// Lookup is the least that a GOCACHEPROG can do for a warm build: it answers
// each get with a path in the go command's own cache folder. It verifies
// nothing, records nothing and takes no puts.
//
//	lookup FOLDER
package main

import (
	"bufio"
	"encoding/hex"
	"encoding/json"
	"log"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

type request struct {
	ID       int64
	Command  string
	ActionID []byte
}

type response struct {
	ID            int64
	KnownCommands []string  `json:",omitempty"`
	Miss          bool      `json:",omitempty"`
	OutputID      []byte    `json:",omitempty"`
	Size          int64     `json:",omitempty"`
	Time          time.Time `json:",omitzero"`
	DiskPath      string    `json:",omitempty"`
}

func main() {
	in, out := json.NewDecoder(bufio.NewReader(os.Stdin)), json.NewEncoder(os.Stdout)
	res := response{KnownCommands: []string{"get", "close"}}
	for {
		if err := out.Encode(res); err != nil {
			log.Fatal(err)
		}
		var req request
		if in.Decode(&req) != nil {
			return
		}
		res = response{}
		if req.Command == "get" {
			res = lookUp(os.Args[1], req.ActionID)
		}
		res.ID = req.ID
	}
}

// lookUp reads an action's entry, which is "v1 ACTION OUTPUT SIZE TIME".
func lookUp(dir string, action []byte) response {
	path := func(id, suffix string) string { return filepath.Join(dir, id[:2], id+suffix) }
	entry, _ := os.ReadFile(path(hex.EncodeToString(action), "-a"))
	fields := strings.Fields(string(entry))
	if len(fields) != 5 {
		return response{Miss: true}
	}
	output, _ := hex.DecodeString(fields[2])
	size, _ := strconv.ParseInt(fields[3], 10, 64)
	nanoseconds, _ := strconv.ParseInt(fields[4], 10, 64)
	return response{OutputID: output, Size: size, Time: time.Unix(0, nanoseconds), DiskPath: path(fields[2], "-d")}
}
