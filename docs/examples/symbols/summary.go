package main

import (
	"cmp"
	"go/ast"
	"go/doc"
	"go/parser"
	"go/token"
	"strings"
)

// A summary is what a page needs to know of a file or a package.
type summary struct {
	Digest   digest
	Synopsis string
	Imports  []string
	Symbols  []symbol
}

type symbol struct {
	Kind, Name, Doc string
	File            string // empty in a file's summary, which equal files share
	Line            int
}

// summarize lists a file's exported functions, types, variables and constants.
func summarize(source []byte, sum digest) summary {
	positions := token.NewFileSet()
	// After a syntax error, the rest of the file is still worth listing.
	file, _ := parser.ParseFile(positions, "", source, parser.ParseComments|parser.SkipObjectResolution)
	s := summary{Digest: sum, Synopsis: new(doc.Package).Synopsis(file.Doc.Text())}
	add := func(kind token.Token, name *ast.Ident, comment *ast.CommentGroup) {
		if name.IsExported() {
			line := positions.Position(name.Pos()).Line
			s.Symbols = append(s.Symbols, symbol{Kind: kind.String(), Name: name.Name, Doc: comment.Text(), Line: line})
		}
	}
	for _, decl := range file.Decls {
		switch decl := decl.(type) {
		case *ast.FuncDecl:
			if decl.Recv == nil {
				add(token.FUNC, decl.Name, decl.Doc)
			}
		case *ast.GenDecl:
			for _, spec := range decl.Specs {
				switch spec := spec.(type) {
				case *ast.ImportSpec:
					s.Imports = append(s.Imports, strings.Trim(spec.Path.Value, "\"`"))
				case *ast.TypeSpec:
					add(decl.Tok, spec.Name, cmp.Or(spec.Doc, decl.Doc))
				case *ast.ValueSpec:
					for _, name := range spec.Names {
						add(decl.Tok, name, spec.Doc)
					}
				}
			}
		}
	}
	return s
}
