//go:build race

package gonfs_test

const raceEnabled = true
