package nfs4

import (
	"container/list"
	"context"
	"time"

	"github.com/nfswrite/nfswrite"
)

// Owner is an open-owner or a lock-owner: state_owner4.
type Owner struct {
	Client ClientID
	// Name is at most [MaxName] bytes.
	Name string
}

// Ref is how an operation names the state that it changes.
type Ref struct {
	// File is the current file.
	File nfswrite.ID
	// Stateid names the state.
	Stateid Stateid
	// Seqid is the sequence number of the state's owner (RFC 7530 §9.1.7).
	Seqid uint32
}

type ownerKey struct {
	kind kind // kindOpen or kindLock
	name string
}

type owner struct {
	ownerKey
	client  *client
	entries map[*entry]struct{}
	// confirmed is false for an open-owner until OPEN_CONFIRM.
	confirmed bool
	// busy is true while one of its operations runs. The next waits.
	busy    bool
	dropped bool

	seqid  uint32
	last   request
	reply  reply
	closed *entry // what last closed, if it was a CLOSE

	idle      *list.Element
	idleSince time.Duration
}

type operation uint8

const (
	opOpen operation = iota + 1
	opConfirm
	opDowngrade
	opClose
	opLock
	opUnlock
)

// request is enough of an operation to tell its retransmission from another.
type request struct {
	op           operation
	stateid      Stateid
	access, deny Share
	lock         LockRange
}

type reply struct {
	OpenResult
	err error
}

// expects reports whether seqid is the owner's next. After 2^32-1 the RFC has 1,
// and a client that just adds sends 0.
func (o *owner) expects(seqid uint32) bool { return seqid == o.seqid+1 || seqid == nextSeqid(o.seqid) }

func (o *owner) repeats(seqid uint32, req request) bool { return seqid == o.seqid && req == o.last }

// consumesSeqid reports whether a client moves on to its next seqid after err
// (RFC 7530 §9.1.7).
func consumesSeqid(err error) bool {
	switch StatusOf(err) {
	case StatusStaleClientID, StatusStaleStateid, StatusBadStateid, StatusBadSeqid,
		StatusBadXDR, StatusResource, StatusNoFileHandle, StatusMoved:
		return false
	}
	return true
}

// sequenced runs the operation on ref, if its seqid is the next of the stateid's
// owner, and answers a retransmission from the last reply. It takes mu.
func (s *State) sequenced(ctx context.Context, ref Ref, ownerKind kind, req request, run func() (Stateid, error)) (Stateid, error) {
	s.lock()
	defer s.mu.Unlock()
	req.stateid = ref.Stateid
	for {
		e, err := s.find(ref.Stateid, ref.File)
		if err != nil {
			return Stateid{}, err
		}
		switch o := e.owner; {
		case o == nil || o.kind != ownerKind:
			return Stateid{}, StatusBadStateid
		case o.busy:
			if err := s.wait(ctx); err != nil {
				return Stateid{}, err
			}
		case o.repeats(ref.Seqid, req):
			s.renew(o.client)
			return o.reply.Stateid, o.reply.err
		case !o.expects(ref.Seqid):
			return Stateid{}, StatusBadSeqid
		default:
			r := s.runAs(o, ref.Seqid, req, func() (r reply) {
				r.Stateid, r.err = run()
				return r
			})
			return r.Stateid, r.err
		}
	}
}

// runAs runs an operation as the owner's only one, and keeps its reply. run may
// release mu.
func (s *State) runAs(o *owner, seqid uint32, req request, run func() reply) reply {
	o.busy = true
	s.leaveIdle(o)
	defer func() {
		o.busy = false
		s.retire(o)
		s.wake()
	}()
	r := run()
	if consumesSeqid(r.err) {
		o.seqid, o.last, o.reply = seqid, req, r
		if req.op != opClose || r.err != nil {
			s.keepClosed(o, nil)
		}
	}
	return r
}

// keepClosed replaces the closed open that o keeps for a retransmission.
func (s *State) keepClosed(o *owner, e *entry) {
	if o.closed != nil {
		s.dropEntry(o.closed)
	}
	o.closed = e
}

// newOwner returns an owner that must get an entry, or be retired. Room must be
// made first.
func (s *State) newOwner(c *client, key ownerKey) *owner {
	o := &owner{ownerKey: key, client: c, entries: map[*entry]struct{}{}}
	c.owners[key] = o
	s.records += recordsFor(key.name)
	return o
}

// retire frees an owner that has no state. A confirmed open-owner stays for one
// lease, to answer a retransmitted CLOSE and to spare the next OPEN its confirmation.
// An open that is not confirmed lasts as long.
func (s *State) retire(o *owner) {
	switch {
	case o.busy || o.dropped:
	case len(o.entries) == 0 && o.confirmed:
		s.enterIdle(o, &s.idleOwners)
	case len(o.entries) == 0:
		s.dropOwner(o)
	case o.kind == kindOpen && !o.confirmed:
		s.enterIdle(o, &s.unconfirmedOwners)
	}
}

func (s *State) enterIdle(o *owner, owners *list.List) {
	s.leaveIdle(o)
	o.idle, o.idleSince = owners.PushBack(o), s.now
}

func (s *State) leaveIdle(o *owner) {
	if o.idle != nil {
		s.idleOwners.Remove(o.idle) // only the list that has it acts
		s.unconfirmedOwners.Remove(o.idle)
		o.idle = nil
	}
}

func (s *State) dropOwner(o *owner) {
	o.dropped = true
	for e := range o.entries {
		s.dropEntry(e)
	}
	s.keepClosed(o, nil)
	s.leaveIdle(o)
	delete(o.client.owners, o.ownerKey)
	s.records -= recordsFor(o.name)
}
