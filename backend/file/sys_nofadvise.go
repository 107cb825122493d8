//go:build darwin || windows

package file

import "os"

// dropCache does nothing: these systems have no call that drops one file's pages.
func dropCache(*os.File) error { return nil }
