package sortedmap

import (
	"strings"

	"github.com/larder/larder/internal/codec"
)

// A key is the form in which the tree searches for a K: a word for a number or a
// boolean, and for other types a text, their encoding. The other field is zero.
//
// Functions take the K itself beside it, as whole. One struct for both would make
// the compiler move the K and the text's buffer to the heap.
type key struct {
	word uint64
	text string
}

func wordKey(word uint64) key { return key{word: word} }

// scratchSize is the longest encoding of a key that a look-up keeps on the stack.
const scratchSize = 128

type scratch [scratchSize]byte

// keyCodec does not set t.codec, so that reading a Map never writes to it.
func (t *tree[K, V]) keyCodec() *codec.Key[K] {
	if t.codec != nil {
		return t.codec
	}
	return orPanic(codec.NewKey[K]()).Sorted()
}

func (t *tree[K, V]) hasWords() bool { return t.kind == codec.Integer || t.kind == codec.Float }

// borrow returns the key for *whole, which is valid while whole and buf are.
func (t *tree[K, V]) borrow(whole *K, buf *scratch) key {
	switch c := t.codec; t.kind {
	case codec.Integer:
		return key{word: c.IntegerWord(*whole)}
	case codec.Float:
		return key{word: c.FloatWord(*whole)}
	case codec.String:
		return key{text: c.Text(*whole)}
	case codec.Plain:
		return key{text: c.BorrowPlain(buf[:], whole)}
	}
	if t.inexact {
		return key{text: t.storedText(*whole)}
	}
	return key{text: orPanic(t.keyCodec().Borrow(buf[:], whole))}
}

// keep returns the text of a borrowed key in memory that will not change.
func (t *tree[K, V]) keep(k key, whole *K) string {
	if t.kind == codec.String {
		return t.codec.Text(*whole)
	}
	return strings.Clone(k.text)
}

// textAt returns the text of key i of n, which may be valid only while buf is.
func (t *tree[K, V]) textAt(n *node[K, V], i int, buf *scratch) string {
	switch {
	case n.texts != nil:
		return n.texts[i]
	case t.kind == codec.String:
		return t.codec.Text(n.entries[i].key)
	}
	return t.codec.BorrowPlain(buf[:], &n.entries[i].key)
}

// keyAt returns key i of a leaf for the caller of a Map.
func (t *tree[K, V]) keyAt(leaf *node[K, V], i int) K {
	switch t.kind {
	case codec.Integer:
		return t.codec.Integer(leaf.codes[i])
	case codec.Float:
		return t.codec.Float(leaf.codes[i])
	case codec.String, codec.Plain:
		return leaf.entries[i].key
	}
	return orPanic(t.codec.FromString(leaf.texts[i]))
}

// isAfter reports whether k is above every key of the leaf.
func (t *tree[K, V]) isAfter(leaf *node[K, V], k key, whole *K) bool {
	switch last := leaf.len - 1; {
	case leaf.texts != nil:
		return k.text > leaf.texts[last]
	case t.kind == codec.String:
		return k.text > t.codec.Text(leaf.entries[last].key)
	case t.kind == codec.Plain:
		return t.codec.Compare(whole, &leaf.entries[last].key) > 0
	default:
		return k.word > leaf.codes[last]
	}
}

// putKey stores k in slot i of a leaf, but not its head.
func (t *tree[K, V]) putKey(leaf *node[K, V], i int, k key, whole *K) {
	switch {
	case leaf.texts != nil:
		leaf.texts[i] = t.keep(k, whole)
	case t.kind == codec.String || t.codec.IsCanonical():
		leaf.entries[i].key = *whole
	case t.kind == codec.Plain:
		leaf.entries[i].key = t.codec.Canonical(k.text)
	default:
		leaf.codes[i] = k.word
	}
}

// insertKey opens slot i of a leaf for k. The caller sets the value.
func (t *tree[K, V]) insertKey(leaf *node[K, V], i int, k key, whole *K) {
	if t.hasWords() {
		leaf.open(i, 1)
		leaf.codes[i] = k.word
		return
	}
	switch {
	case leaf.len == 0:
		leaf.prefix = t.keep(k, whole)
	case i == 0 || i == leaf.len: // a key between two others has their prefix
		leaf.cover(k.text)
	}
	leaf.open(i, 1)
	leaf.codes[i] = head(k.text, len(leaf.prefix))
	t.putKey(leaf, i, k, whole)
}

// indexTexts gives n the longest prefix that it can have, and computes all its
// heads. It does nothing if the keys are words.
func (t *tree[K, V]) indexTexts(n *node[K, V]) {
	if t.hasWords() {
		return
	}
	var a, b scratch
	first := t.textAt(n, 0, &a)
	length := commonPrefix(first, t.textAt(n, n.len-1, &b))
	n.prefix = strings.Clone(first[:length])
	if t.kind == codec.String && n.isLeaf() {
		for i := range n.entries[:n.len] {
			n.codes[i] = head(t.codec.Text(n.entries[i].key), length)
		}
		return
	}
	for i := range n.len {
		n.codes[i] = head(t.textAt(n, i, &a), length)
	}
}

// separator returns a key above all those under left, and at most those under
// right. If left is nil, nothing lies before right.
func (t *tree[K, V]) separator(left, right *node[K, V]) key {
	switch {
	case t.hasWords():
		return key{word: right.codes[0]}
	case !right.isLeaf():
		return key{text: right.texts[0]}
	}
	var a, b scratch
	text := t.textAt(right, 0, &a)
	if left != nil {
		text = text[:commonPrefix(t.textAt(left, left.len-1, &b), text)+1]
	}
	// A copy lies near the other separators, and keeps no deleted key alive.
	return key{text: strings.Clone(text)}
}
