//go:build !unix

package export

func descriptorLimit() int { return 1 << 20 }
