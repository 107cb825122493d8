// Package interval is a set of ranges that may overlap, searched in logarithmic
// time. It is a treap whose nodes know the highest byte below them, which a
// B-tree library has no place for.
package interval

import "hash/maphash"

// Span is the bytes from First to Last, both included, so that it can hold the
// byte at 2^64-1.
type Span struct{ First, Last uint64 }

// Overlaps reports whether s and other share a byte.
func (s Span) Overlaps(other Span) bool { return s.First <= other.Last && other.First <= s.Last }

// Node is a member of a [Tree]. Its Span must not be changed.
type Node[T any] struct {
	Span
	Value T

	left, right *Node[T]
	// highest is the highest Last in the subtree. leftHighest is left's, copied so
	// that a search reads one cache line at each level.
	highest, leftHighest uint64
	serial               uint64 // orders nodes with the same First
}

var seed = maphash.MakeSeed()

func (n *Node[T]) priority() uint64 { return maphash.Comparable(seed, n.serial) }

// Tree is a set of nodes. The zero value is empty.
type Tree[T any] struct {
	root   *Node[T]
	serial uint64
}

// Empty reports whether t has no nodes.
func (t *Tree[T]) Empty() bool { return t.root == nil }

// Insert adds a node.
func (t *Tree[T]) Insert(s Span, value T) *Node[T] {
	t.serial++
	n := &Node[T]{Span: s, Value: value, highest: s.Last, serial: t.serial}
	before, after := t.root.split(n)
	t.root = join(join(before, n), after)
	return n
}

// Delete removes n, which must be in t.
func (t *Tree[T]) Delete(n *Node[T]) { t.root = t.root.without(n) }

// Find returns the lowest node that overlaps s and whose value is accepted, or
// nil. A nil accept takes any.
func (t *Tree[T]) Find(s Span, accept func(T) bool) *Node[T] { return t.root.find(s, accept) }

func (n *Node[T]) find(s Span, accept func(T) bool) *Node[T] {
	for n != nil && n.highest >= s.First {
		if n.First > s.Last {
			n = n.left
			continue
		}
		if n.left != nil && n.leftHighest >= s.First {
			if found := n.left.find(s, accept); found != nil {
				return found
			}
		}
		if n.Last >= s.First && (accept == nil || accept(n.Value)) {
			return n
		}
		n = n.right
	}
	return nil
}

func (n *Node[T]) before(other *Node[T]) bool {
	return n.First < other.First || n.First == other.First && n.serial < other.serial
}

func (n *Node[T]) update() *Node[T] {
	n.highest = n.Last
	if n.left != nil {
		n.leftHighest = n.left.highest
		n.highest = max(n.highest, n.leftHighest)
	}
	if n.right != nil {
		n.highest = max(n.highest, n.right.highest)
	}
	return n
}

func (n *Node[T]) split(at *Node[T]) (before, after *Node[T]) {
	switch {
	case n == nil:
		return nil, nil
	case n.before(at):
		n.right, after = n.right.split(at)
		return n.update(), after
	}
	before, n.left = n.left.split(at)
	return before, n.update()
}

func join[T any](before, after *Node[T]) *Node[T] {
	switch {
	case before == nil:
		return after
	case after == nil:
		return before
	case before.priority() > after.priority():
		before.right = join(before.right, after)
		return before.update()
	}
	after.left = join(before, after.left)
	return after.update()
}

func (n *Node[T]) without(gone *Node[T]) *Node[T] {
	switch {
	case n == gone:
		return join(n.left, n.right)
	case gone.before(n):
		n.left = n.left.without(gone)
	default:
		n.right = n.right.without(gone)
	}
	return n.update()
}
