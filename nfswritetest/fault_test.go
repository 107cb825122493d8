package nfswritetest

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEveryFaultIsReadBackFromItsWords(t *testing.T) {
	all := Schedule(append(site{n: 12, op: OpWrite, divisible: true}.faults(1<<63), site{n: 3, op: OpCommit}.faults(0)...))
	parsed, err := parseSchedule(all.String())
	require.NoError(t, err)
	assert.Equal(t, all, parsed)
}
