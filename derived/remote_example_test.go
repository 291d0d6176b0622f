package derived_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/larder/larder/derived"
)

// A remoteFolder is a Remote in a folder, such as one on a network drive.
type remoteFolder string

func (f remoteFolder) Get(_ context.Context, key string) (io.ReadCloser, error) {
	return os.Open(filepath.Join(string(f), key))
}

func (f remoteFolder) Has(_ context.Context, key string) (bool, error) {
	_, err := os.Stat(filepath.Join(string(f), key))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

func (f remoteFolder) Put(_ context.Context, key string, body *io.SectionReader) error {
	tmp, err := os.Create(filepath.Join(string(f), "tmp-"+rand.Text()))
	if err != nil {
		return err
	}
	_, err = io.Copy(tmp, body)
	err = errors.Join(err, tmp.Close())
	if err != nil {
		return errors.Join(err, os.Remove(tmp.Name()))
	}
	return os.Rename(tmp.Name(), filepath.Join(string(f), key))
}

// Any store of streams by key can be a Remote.
func ExampleRemote() {
	root, err := os.MkdirTemp("", "shared")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(root) }()
	ctx, opts := context.Background(), derived.Options{Remote: remoteFolder(root)}

	ci, err := derived.Open(filepath.Join(root, "ci"), opts)
	if err != nil {
		log.Fatal(err)
	}
	if _, err := ci.Save(ctx, "parser.o", strings.NewReader("object code"), derived.SaveOptions{}); err != nil {
		log.Fatal(err)
	}
	_ = ci.Close() // waits for the upload

	laptop, err := derived.Open(filepath.Join(root, "laptop"), opts)
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = laptop.Close() }()
	h, err := laptop.Get(ctx, "parser.o", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = h.Close() }()
	content, err := io.ReadAll(h)
	fmt.Println(string(content), err)
	// Output: object code <nil>
}
