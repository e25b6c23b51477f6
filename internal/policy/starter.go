package policy

import (
	"embed"
	"fmt"
)

//go:embed starter/*.yaml
var starter embed.FS

// Starter returns the policy of a new home: one owner with the given public
// keys, classes for the usual actions, and no tools.
func Starter(person string, sshKeys ...string) (Files, error) {
	files := Files{}
	for _, name := range []string{PeopleFile, MatrixFile, CatalogFile, ToolsFile} {
		var err error
		if files[name], err = starter.ReadFile("starter/" + name); err != nil {
			return nil, err
		}
	}
	people := fmt.Appendf(files[PeopleFile], "  %q:\n    roles: [owner]\n    ssh_keys:\n", person)
	for _, key := range sshKeys {
		people = fmt.Appendf(people, "      - %s\n", key)
	}
	files[PeopleFile] = people
	return files, nil
}
