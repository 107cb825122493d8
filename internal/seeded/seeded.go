// Package seeded runs property tests from a fixed seed, so that a run's verdict
// depends only on the code. Pass -rapid.seed to explore from another.
package seeded

import (
	"flag"
	"sync"
)

var once sync.Once

// Fix gives rapid a fixed seed, unless the command line has one. Call it from a
// test, before rapid.Check.
func Fix() {
	once.Do(func() {
		if seed := flag.Lookup("rapid.seed"); seed != nil && seed.Value.String() == "0" {
			_ = seed.Value.Set("1813") // a valid number
		}
	})
}
