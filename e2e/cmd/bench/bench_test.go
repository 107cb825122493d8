//go:build linux

package main

import (
	"encoding/xml"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/e2e/internal/load"
)

var sample = []result{
	{load.Stream, []string{ours, ganesha, goNFS}, map[string][]float64{
		ours: {1300, 1000, 1200}, ganesha: {500, 700}, goNFS: {90},
	}},
	{load.Beside, []string{ours, ganesha}, map[string][]float64{ours: {16}, ganesha: {160}}},
}

func TestTableHasMediansSpreadsAndRatiosWhereHigherIsFaster(t *testing.T) {
	text := strings.Join(strings.Fields(table(sample)), " ")
	assert.Contains(t, text, "stream nfswrite 1,200 MiB/s 1,000 to 1,300 25% 2.00×")
	assert.Contains(t, text, "stream go-nfs (never syncs) 90 MiB/s")
	assert.Contains(t, text, "beside nfswrite 16 ms 16 to 16 0% 10.00×")
}

func TestChartIsWellFormedAndMarksGoNFS(t *testing.T) {
	var svg struct {
		Texts []string `xml:"text"`
	}
	require.NoError(t, xml.Unmarshal([]byte(chart(sample, "-flag <&>")), &svg))
	assert.Contains(t, svg.Texts, "go-nfs (never syncs)")
	assert.Contains(t, svg.Texts, "1,200 MiB/s, 2.00× as fast")
}

func TestOrderChangesEveryRound(t *testing.T) {
	var turns []string
	for round := range 6 {
		turns = append(turns, strings.Join(order([]string{"a", "b", "c"}, round), ""))
	}
	assert.Equal(t, []string{"abc", "cba", "bca", "acb", "cab", "bac"}, turns)
}

func TestBadFlagIsNamed(t *testing.T) {
	for args, want := range map[string]string{
		"-workloads stream,steam": `unknown workload "steam"`,
		"-servers knfsd":          `unknown server "knfsd"`,
		"-servers pwrite":         "only the stream",
		"-rounds 0":               "-rounds",
		"-scale NaN":              "-scale",
		"stream":                  "unexpected argument",
	} {
		_, err := parse(strings.Fields(args))
		require.ErrorContains(t, err, want)
	}
}
