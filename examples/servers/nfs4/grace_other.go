//go:build !linux && !darwin

package main

import (
	"errors"
	"os"
)

func createMark(*os.File) error { return errors.ErrUnsupported }
func removeMark(*os.File) error { return errors.ErrUnsupported }
