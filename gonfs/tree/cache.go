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

	mu        sync.RWMutex
	entries   map[nfswrite.ID]*cached[V]
	weight    int
	forgets   uint64
	forgotten [256]uint64 // forgets, as of an id's last; ids share them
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

func (c *cache[V]) lastForget(id nfswrite.ID) *uint64 {
	return &c.forgotten[uint8(maphash.String(c.seed, string(id)))]
}

// version is to be called before reading a value for put.
func (c *cache[V]) version() uint64 {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.forgets
}

// put reports whether the value is still good. It evicts at random, and keeps a
// value that is heavier than the limit alone.
func (c *cache[V]) put(id nfswrite.ID, value V, weight int, version uint64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if *c.lastForget(id) > version {
		return false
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
	return true
}

// forget is to be called after a change.
func (c *cache[V]) forget(id nfswrite.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.forgets++
	*c.lastForget(id) = c.forgets
	c.drop(id)
}

func (c *cache[V]) drop(id nfswrite.ID) {
	if e := c.entries[id]; e != nil {
		c.weight -= e.weight
		delete(c.entries, id)
	}
}
