// Package project has no code. Its tests check what no single package can:
// what each import links, and that the manual is true to the source.
package project
