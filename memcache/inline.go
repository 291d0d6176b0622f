package memcache

// Generic code is compiled in the user's package, which can inline a plain
// function from one of our internal packages, or from sync/atomic, only if this
// package has inlined it too. Instantiating the cache once here sees to that, and
// makes a hit in a small cache 20% faster. The linker drops the code.
var _, _ = New[string, *int], NewLoader[string, *int]
