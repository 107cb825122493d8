package nfs4_test

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEveryTestThatTheSemanticsPageCitesExists(t *testing.T) {
	checkout := os.DirFS("..")
	if _, err := fs.Stat(checkout, "e2e/go.mod"); err != nil {
		t.Skip("the page cites tests of nested modules, which only a checkout has")
	}
	declaration, declared := regexp.MustCompile(`(?m)^func (Test\w+)\(`), map[string]bool{}
	require.NoError(t, fs.WalkDir(checkout, ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && entry.Name() == ".git":
			return fs.SkipDir
		case !strings.HasSuffix(path, "_test.go"):
			return nil
		}
		source, err := fs.ReadFile(checkout, path)
		for _, match := range declaration.FindAllSubmatch(source, -1) {
			declared[string(match[1])] = true
		}
		return err
	}))

	page, err := fs.ReadFile(checkout, "docs/semantics.md")
	require.NoError(t, err)
	cited := regexp.MustCompile(`\bTest[A-Z]\w*`).FindAllString(string(page), -1)
	require.NotEmpty(t, cited)
	for _, name := range cited {
		assert.True(t, declared[name], "docs/semantics.md cites %s, which does not exist", name)
	}
}
