package file

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"

	"github.com/nfswrite/nfswrite/backend"
)

// index remembers where each id was last seen. It is only a guess, which Dir
// checks before each use. It does no I/O.
type index struct {
	mu    sync.Mutex
	nodes map[backend.ID]*node
	top   *node
	scans uint64
	// successors has, for an inode with no generation whose file is gone, the id of its next file.
	successors map[backend.ID]backend.ID
}

// node is a file of any type. It points to its parents, so that renaming a
// directory moves all that is below it.
type node struct {
	id    backend.ID
	links []link      // the newest first
	seen  uint64      // index.scans when it was last seen
	syncs *sharedSync // set for a directory
}

type link struct {
	parent  *node
	name    string
	durable bool // parent has been synced with this name in it
}

const (
	// maxLinks is how many hard links of one file are remembered.
	maxLinks = 8
	// maxDepth ends a path whose parents, seen at different times, form a loop.
	maxDepth = 2048
)

func (x *index) init(top backend.ID) {
	x.top = &node{id: top, syncs: new(sharedSync)}
	x.successors = map[backend.ID]backend.ID{}
	x.nodes = map[backend.ID]*node{top: x.top}
}

func (x *index) get(id backend.ID) *node {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.nodes[id]
}

// add records that parent has the file under name, one of its links names.
func (x *index) add(id backend.ID, parent *node, name string, isDir bool, links uint64) *node {
	x.mu.Lock()
	defer x.mu.Unlock()
	n := x.nodes[id]
	if n == nil {
		n = &node{id: id}
		if isDir {
			n.syncs = new(sharedSync)
		}
		x.nodes[id] = n
	}
	n.seen = x.scans
	if n == x.top {
		return n
	}
	newest := link{parent: parent, name: name}
	if i := slices.IndexFunc(n.links, newest.sameName); i >= 0 {
		newest = n.links[i]
		n.links = slices.Delete(n.links, i, i+1)
	}
	if isDir {
		links = 1
	}
	keep := min(len(n.links), int(min(max(links, 1), maxLinks))-1)
	n.links = slices.Insert(n.links[:keep], 0, newest)
	return n
}

func (l link) sameName(other link) bool {
	return l.parent == other.parent && l.name == other.name
}

func (x *index) forget(n *node) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if n == x.top || x.nodes[n.id] != n {
		return
	}
	delete(x.nodes, n.id)
	inode := binary.BigEndian.Uint64([]byte(n.id[1:]))
	if bare := makeID(inode, 0); n.id == bare || n.id == x.successors[bare] {
		x.successors[bare] = makeID(inode, rand.Uint64()|1)
	}
}

func (x *index) successor(id backend.ID) backend.ID {
	x.mu.Lock()
	defer x.mu.Unlock()
	return cmp.Or(x.successors[id], id)
}

func (x *index) linksOf(n *node) []link {
	x.mu.Lock()
	defer x.mu.Unlock()
	return slices.Clone(n.links)
}

// paths returns the names under which n was seen, the newest first.
func (x *index) paths(n *node) []string {
	if n == x.top {
		return []string{"."}
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	paths := make([]string, 0, len(n.links))
	for _, l := range n.links {
		parts := []string{l.name}
		for dir := l.parent; dir != x.top && len(parts) < maxDepth; dir = dir.links[0].parent {
			parts = append(parts, dir.links[0].name)
		}
		slices.Reverse(parts)
		paths = append(paths, filepath.Join(parts...))
	}
	return paths
}

// firstNotDurable returns the nearest link from n upwards that is not known to
// be durable, and the node that has it.
func (x *index) firstNotDurable(n *node) (*node, link) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for depth := 0; n != nil && n != x.top && depth < maxDepth; depth++ {
		if !n.links[0].durable {
			return n, n.links[0]
		}
		n = n.links[0].parent
	}
	return nil, link{}
}

func (x *index) markDurable(n *node, l link) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if i := slices.IndexFunc(n.links, l.sameName); i >= 0 {
		n.links[i].durable = true
	}
}

func (x *index) beginScan() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.scans++
}

// unseen returns the nodes that nobody has seen since beginScan.
func (x *index) unseen() (nodes []*node) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, n := range x.nodes {
		if n.seen < x.scans {
			nodes = append(nodes, n)
		}
	}
	return nodes
}
