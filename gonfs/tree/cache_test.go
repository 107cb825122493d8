package tree

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nfswrite/nfswrite"
)

func TestTheCacheRefusesAValueReadBeforeAChange(t *testing.T) {
	var c cache[string]
	c.init(10, time.Hour)
	version := c.version()
	c.forget("f")
	c.put("f", "old", 1, version)
	_, ok := c.get("f")
	assert.False(t, ok)
}

func TestTheCacheIsBoundedInSizeAndAge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c cache[int]
		c.init(10, time.Second)
		for i := range 100 {
			id := nfswrite.ID(fmt.Sprint(i))
			c.put(id, i, 2, c.version())
		}
		assert.Len(t, c.entries, 5)
		value, _ := c.get("99")
		assert.Equal(t, 99, value)
		time.Sleep(time.Second)
		_, ok := c.get("99")
		assert.False(t, ok)
	})
}
