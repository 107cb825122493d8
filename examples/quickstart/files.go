package main

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// checkPaths refuses a copy that would harm a file. It returns the attributes of
// src, and the path that dst leads to.
func checkPaths(src, dst string) (fs.FileInfo, string, error) {
	srcInfo, err := statRegular(src)
	if err != nil {
		return nil, "", err
	}
	if _, err := os.Lstat(dst); errors.Is(err, fs.ErrNotExist) {
		dir, name := filepath.Split(dst)
		if name == "" {
			return nil, "", fmt.Errorf("%q is not a file name", dst)
		}
		dir, err = filepath.EvalSymlinks(dir + ".")
		return srcInfo, filepath.Join(dir, name), err
	}
	dstInfo, err := statRegular(dst)
	if err != nil {
		return nil, "", err
	}
	if os.SameFile(srcInfo, dstInfo) {
		return nil, "", fmt.Errorf("%s and %s are the same file", src, dst)
	}
	dst, err = filepath.EvalSymlinks(dst)
	return srcInfo, dst, err
}

func statRegular(path string) (fs.FileInfo, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, fmt.Errorf("%s is a directory", path)
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	return info, nil
}

// compare reads both files without the Volume, and prints their sums.
func compare(src, dst string, out io.Writer) error {
	want, err := sum(src)
	if err != nil {
		return err
	}
	got, err := sum(dst)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "\nSHA-256 of SRC  %s\nSHA-256 of DST  %s\n", want, got)
	if got != want {
		return errors.New("the copy differs from its source")
	}
	fmt.Fprintln(out, "OK: the sums are equal")
	return nil
}

func sum(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	hash := sha256.New()
	if _, err := io.Copy(hash, f); err != nil {
		return "", err
	}
	return fmt.Sprintf("%x", hash.Sum(nil)), nil
}
