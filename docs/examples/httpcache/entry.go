package main

import (
	"encoding/json"
	"errors"
	"io"

	"github.com/larder/larder/lrudisk"
)

// An entry has two values, which are committed together or not at all.
const (
	headValue = iota
	bodyValue
	valueCount
)

// An entry is a stored response.
type entry struct {
	*lrudisk.Snapshot
	head
	cached bool // this request did not download it
}

func openEntry(snapshot *lrudisk.Snapshot, cached bool) (*entry, error) {
	e := &entry{Snapshot: snapshot, cached: cached}
	data, err := snapshot.Bytes(headValue)
	if err == nil {
		err = json.Unmarshal(data, &e.head)
	}
	return e, err
}

// write closes body. If that is nil, the entry keeps the one that it has.
func write(editor *lrudisk.Editor, h head, body io.ReadCloser) error {
	if body != nil {
		defer func() { _ = body.Close() }()
		w, err := editor.Writer(bodyValue)
		if err == nil {
			_, err = io.Copy(w, body)
		}
		if err != nil {
			return err
		}
	}
	if !h.hasValidator() { // so it is of no use once it is stale
		editor.SetExpires(h.Born.Add(h.lifetime()))
	}
	data, err := json.Marshal(h)
	return errors.Join(err, editor.Set(headValue, data))
}

// commit is write for an edit that is not a fill's.
func commit(editor *lrudisk.Editor, h head, body io.ReadCloser) error {
	if err := write(editor, h, body); err != nil {
		return errors.Join(err, editor.Abort())
	}
	return editor.Commit()
}
