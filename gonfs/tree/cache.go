package tree

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/nfswrite/nfswrite"
)

// cache keeps values for a short time, up to a total weight. A value that was
// read before a forget is never stored after it.
type cache[V any] struct {
	limit int
	age   time.Duration
	seed  maphash.Seed

	mu       sync.RWMutex
	entries  map[nfswrite.ID]*cached[V]
	weight   int
	versions [256]uint64 // ids share them
}

type cached[V any] struct {
	value  V
	weight int
	stored time.Time
}

func (c *cache[V]) init(limit int, age time.Duration) {
	c.limit, c.age, c.seed, c.entries = limit, age, maphash.MakeSeed(), map[nfswrite.ID]*cached[V]{}
}

func (c *cache[V]) get(id nfswrite.ID) (value V, ok bool) {
	c.mu.RLock()
	e := c.entries[id]
	c.mu.RUnlock()
	if e == nil || time.Since(e.stored) >= c.age {
		return value, false
	}
	return e.value, true
}

func (c *cache[V]) versionOf(id nfswrite.ID) *uint64 {
	return &c.versions[uint8(maphash.String(c.seed, string(id)))]
}

// version is to be called before reading the value for put.
func (c *cache[V]) version(id nfswrite.ID) uint64 {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return *c.versionOf(id)
}

// put evicts at random. A value that is heavier than the limit is kept alone.
func (c *cache[V]) put(id nfswrite.ID, value V, weight int, version uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if *c.versionOf(id) != version {
		return
	}
	c.drop(id)
	for other := range c.entries {
		if c.weight+weight <= c.limit {
			break
		}
		c.drop(other)
	}
	c.entries[id] = &cached[V]{value: value, weight: weight, stored: time.Now()}
	c.weight += weight
}

// forget is to be called after a change.
func (c *cache[V]) forget(id nfswrite.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	*c.versionOf(id)++
	c.drop(id)
}

func (c *cache[V]) drop(id nfswrite.ID) {
	if e := c.entries[id]; e != nil {
		c.weight -= e.weight
		delete(c.entries, id)
	}
}
