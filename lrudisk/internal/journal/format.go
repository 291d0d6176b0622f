package journal

import "github.com/larder/larder/lrudisk/internal/index"

// A format appends to b what a journal says about each change, which may be nothing.
// A version of 0 stands for no entry.
type format interface {
	// edit starts an edit, which is a use of the key's entry.
	edit(b []byte, key string, version uint64) []byte
	// commit is the commit point of an edit.
	commit(b []byte, key string, c index.Contents) []byte
	// clean ends a commit whose drafts have all been renamed.
	clean(b []byte, key string, c index.Contents) []byte
	// entry states an entry whole, and ends any edit of it.
	entry(b []byte, x *index.Index, id index.ID) []byte
	read(b []byte, key string, version uint64) []byte
	// remove leaves the key with no entry and no edit.
	remove(b []byte, key string, version uint64) []byte
	// drop ends a commit that has been replaced or aborted.
	drop(b []byte, version uint64) []byte
}

// textLines are Java's format, which names entries by key.
type textLines struct{}

func (textLines) edit(b []byte, key string, _ uint64) []byte { return appendEdit(b, key) }

func (textLines) commit(b []byte, key string, c index.Contents) []byte { return appendSum(b, key, &c) }

func (textLines) clean(b []byte, key string, c index.Contents) []byte {
	return appendClean(b, key, c.Values)
}

func (textLines) entry(b []byte, x *index.Index, id index.ID) []byte {
	return appendEntry(b, x.Key(id), new(x.Contents(id)))
}

func (textLines) read(b []byte, key string, _ uint64) []byte { return appendRecord(b, readPrefix, key) }

func (textLines) remove(b []byte, key string, _ uint64) []byte {
	return appendRecord(b, removePrefix, key)
}

func (textLines) drop(b []byte, _ uint64) []byte { return b }

// packedWords are the packed format, which names commits by version.
type packedWords struct{}

func appendWord(b []byte, kind word, version uint64) []byte {
	if version == 0 {
		return b
	}
	return (word(version)<<versionShift | kind).append(b)
}

func (packedWords) edit(b []byte, _ string, version uint64) []byte {
	return appendWord(b, wordUse, version)
}

func (packedWords) commit(b []byte, _ string, c index.Contents) []byte {
	return appendWord(b, wordCommit, c.Version)
}

func (packedWords) clean(b []byte, _ string, c index.Contents) []byte {
	return appendWord(b, wordUse, c.Version)
}

func (packedWords) entry(b []byte, x *index.Index, id index.ID) []byte {
	return appendWord(b, wordUse, x.Version(id))
}

func (packedWords) read(b []byte, _ string, version uint64) []byte {
	return appendWord(b, wordUse, version)
}

func (packedWords) remove(b []byte, _ string, version uint64) []byte {
	return appendWord(b, wordDrop, version)
}

func (packedWords) drop(b []byte, version uint64) []byte { return appendWord(b, wordDrop, version) }
