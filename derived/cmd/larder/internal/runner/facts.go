package runner

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"iter"
	"maps"
	"os"
	"runtime"
	"slices"
	"strings"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
)

// format changes whenever the facts or the layout of a result do, and every key with it.
const format = "1"

// keyLength is the number of hexadecimal digits in a key.
const keyLength = 40

// Facts are all that a result depends on. Each is a kind, and then a name and a
// value, both after their length as an unsigned varint.
type facts []byte

type fact struct {
	kind        kind
	name, value string
}

type kind byte

const (
	kindSystem     kind = 's'
	kindArgument   kind = 'a'
	kindExecutable kind = 'x'
	kindVariable   kind = 'v' // only the digest, since a variable may be a secret
	kindAttribute  kind = 't'
	kindOutput     kind = 'o'
	kindDepfile    kind = 'd'
	kindStdin      kind = '0'
	kindInput      kind = 'i'
	kindReported   kind = 'r' // an input that the depfile names
)

// describe returns the facts that are known before the command runs.
func (r *run) describe(rewritten []inputs.File) facts {
	f := make(facts, 0, 512+160*len(r.declared.files))
	// A script has the same content on every system, but not the same results.
	f = f.add(kindSystem, format, runtime.GOOS+"/"+runtime.GOARCH)
	name := r.Args[0]
	if strings.ContainsAny(name, "/"+string(os.PathSeparator)) {
		name = r.reader.Checkout.Relative(name)
	}
	f = f.add(kindArgument, "", name)
	for _, arg := range r.Args[1:] {
		f = f.add(kindArgument, "", arg)
	}
	f = f.add(kindExecutable, name, string(r.declared.executable[0].Digest[:]))
	for _, variable := range slices.Compact(slices.Sorted(slices.Values(r.Env))) {
		if value, isSet := os.LookupEnv(variable); isSet {
			digest := sha256.Sum256([]byte(value))
			f = f.add(kindVariable, variable, string(digest[:]))
		} else {
			f = f.add(kindVariable, variable, "")
		}
	}
	for _, key := range slices.Sorted(maps.Keys(r.Attrs)) {
		f = f.add(kindAttribute, key, r.Attrs[key])
	}
	for _, o := range r.outputs {
		f = f.add(kindOutput, o.name, "")
	}
	if r.Depfile != "" {
		f = f.add(kindDepfile, r.reader.Checkout.Relative(r.Depfile), "")
	}
	if r.declared.stdin != "" {
		f = f.add(kindStdin, "", r.declared.stdin)
	}
	return f.addFiles(kindInput, r.declared.files).addFiles(kindInput, rewritten)
}

// with returns a copy of f with the inputs that a depfile reports.
func (f facts) with(reported []inputs.File) facts {
	return slices.Clip(f).addFiles(kindReported, reported)
}

func (f facts) add(k kind, name, value string) facts {
	return appendField(appendField(append(f, byte(k)), name), value)
}

func appendField[T string | []byte](f facts, field T) facts {
	return append(binary.AppendUvarint(f, uint64(len(field))), field...)
}

func (f facts) addFiles(k kind, files []inputs.File) facts {
	var value []byte
	for _, file := range files {
		value = append(value[:0], byte(file.Kind))
		value = append(value, file.Digest[:]...)
		value = append(value, file.Link...)
		f = appendField(appendField(append(f, byte(k)), file.Path), value)
	}
	return f
}

func (f facts) key() string {
	digest := sha256.Sum256(f)
	return hex.EncodeToString(digest[:keyLength/2])
}

// all yields the facts, as far as they are well formed.
func (f facts) all() iter.Seq[fact] {
	return func(yield func(fact) bool) {
		for rest := f; len(rest) > 0; {
			k := kind(rest[0])
			rest = rest[1:]
			var fields [2]string
			for i := range fields {
				length, n := binary.Uvarint(rest)
				if n <= 0 || length > uint64(len(rest)-n) {
					return
				}
				fields[i], rest = string(rest[n:][:length]), rest[n:][length:]
			}
			if !yield(fact{k, fields[0], fields[1]}) {
				return
			}
		}
	}
}
