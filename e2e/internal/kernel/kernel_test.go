//go:build linux

package kernel_test

import (
	"testing"

	"github.com/nfswrite/nfswrite/e2e/internal/kernel"
	"github.com/nfswrite/nfswrite/e2e/internal/lab"
)

// A failure here is the scenario's or the lab's, not the product's.
func TestScenarioPassesOnGaneshaOverVersion4(t *testing.T) {
	kernel.Setup{Mount: kernel.Mount{Version: "4.0"}, Program: lab.Ganesha(), DataElsewhere: true}.WriteTree(t)
}
