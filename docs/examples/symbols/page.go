package main

import (
	"bytes"
	"html/template"
	"os"
)

type page struct {
	Path    string
	Package summary
	Imports []link
}

type link struct{ Path, Synopsis string }

var pageTemplate = template.Must(template.New("page").Parse(`<!doctype html>
<meta charset="utf-8">
<title>{{.Path}}</title>
<h1>{{.Path}}</h1>
<p>{{.Package.Synopsis}}
<h2>Imports</h2>
<dl>{{range .Imports}}
<dt>{{.Path}}<dd>{{.Synopsis}}{{end}}
</dl>
<h2>Symbols</h2>
<dl>{{range .Package.Symbols}}
<dt><code>{{.Kind}} {{.Name}}</code> {{.File}}:{{.Line}}<dd>{{.Doc}}{{end}}
</dl>
`))

func (p page) write(path string) error {
	var html bytes.Buffer
	if err := pageTemplate.Execute(&html, p); err != nil {
		return err
	}
	return os.WriteFile(path, html.Bytes(), 0o666)
}
