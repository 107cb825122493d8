package nfswritetest

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/nfswrite/nfswrite"
)

// Op is one of a Store's two operations.
type Op uint8

// The operations.
const (
	OpWrite Op = iota + 1
	OpCommit
)

// String returns the operation's name in the RFCs.
func (op Op) String() string {
	switch op {
	case OpWrite:
		return "WRITE"
	case OpCommit:
		return "COMMIT"
	}
	return fmt.Sprintf("Op(%d)", uint8(op))
}

// Kind is something that a correct server or network may do to a call. Replies
// that break the protocol are each a [Violation] instead.
type Kind uint8

// The kinds of fault.
const (
	// CrashBefore restarts the server just before it does the call. The verifier
	// changes, and Fault.Keep says what is left of the uncommitted data.
	CrashBefore Kind = iota + 1
	// CrashAfter is the same just after the call, whose reply still arrives.
	CrashAfter
	// NewVerifier changes the verifier before the call, and loses nothing.
	NewVerifier
	// ShortWrite takes only the first half of a WRITE of two bytes or more.
	ShortWrite
	// RaiseToDataSync does an UNSTABLE WRITE at DATA_SYNC, and says so.
	RaiseToDataSync
	// RaiseToFileSync does a WRITE of a lower level at FILE_SYNC, and says so.
	RaiseToFileSync
	// PassingError refuses the call with nfswrite.ErrTemporary.
	PassingError
	// NoSpace refuses one WRITE with nfswrite.ErrNoSpace.
	NoSpace
	// FailedSync fails the sync of a COMMIT or a stable WRITE, if it needs one,
	// and drops all uncommitted data. The call gets nfswrite.ErrLost.
	FailedSync
	// LostReply does the call, and returns nfswrite.ErrTemporary as a transport
	// that timed out would.
	LostReply
	// HoldCall holds the call back on its way to the server, so that later ones
	// overtake it. If its context ends meanwhile, it is not done.
	HoldCall
	// HoldReply does the call and holds its reply back.
	HoldReply
)

// stage is a step on a call's way. Two faults of one call are worth exploring
// together only if they act at different stages.
type stage uint8

const (
	travelling stage = iota
	arriving
	sizing
	leveling
	working
	answering
	returning
)

var kinds = [...]struct {
	phrase    string // comes before the call in a schedule
	stage     stage
	writeOnly bool
}{
	CrashBefore:     {"crash before", arriving, false},
	CrashAfter:      {"crash after", answering, false},
	NewVerifier:     {"new verifier before", arriving, false},
	ShortWrite:      {"short count for", sizing, true},
	RaiseToDataSync: {"DATA_SYNC for", leveling, true},
	RaiseToFileSync: {"FILE_SYNC for", leveling, true},
	PassingError:    {"passing error for", working, false},
	NoSpace:         {"no space for", working, true},
	FailedSync:      {"failed sync in", working, false},
	LostReply:       {"lost reply to", answering, false},
	HoldCall:        {"hold", travelling, false},
	HoldReply:       {"hold reply to", returning, false},
}

func (k Kind) known() bool   { return k > 0 && int(k) < len(kinds) }
func (k Kind) isCrash() bool { return k == CrashBefore || k == CrashAfter }

// AtWrite returns a fault of this kind at the nth WRITE, counting from 1.
func (k Kind) AtWrite(n int) Fault { return Fault{Kind: k, Op: OpWrite, N: n} }

// AtCommit returns a fault of this kind at the nth COMMIT, counting from 1.
func (k Kind) AtCommit(n int) Fault { return Fault{Kind: k, Op: OpCommit, N: n} }

// Keep is how much of the uncommitted data a crash leaves on the disk.
type Keep uint8

// What a crash can keep.
const (
	KeepNone Keep = iota
	KeepAll
	// KeepPart keeps about half, torn at any byte, as Fault.Seed picks.
	KeepPart
)

// Fault is one thing that goes wrong at one call.
type Fault struct {
	Kind Kind
	// Op and N name the call: the Nth of that operation to reach the Store,
	// counting from 1, repeats included.
	Op Op
	N  int
	// Keep is for crashes only, and Seed for KeepPart only.
	Keep Keep
	Seed uint64
}

// String returns the fault in words, such as "crash before COMMIT 2".
func (f Fault) String() string {
	phrase := fmt.Sprintf("Kind(%d) at", uint8(f.Kind))
	if f.Kind.known() {
		phrase = kinds[f.Kind].phrase
	}
	text := fmt.Sprintf("%s %v %d", phrase, f.Op, f.N)
	switch f.Keep {
	case KeepAll:
		text += " keeping all"
	case KeepPart:
		text += fmt.Sprintf(" keeping part %d", f.Seed)
	}
	return text
}

func (f Fault) validate() error {
	var problem string
	switch {
	case !f.Kind.known():
		problem = "unknown kind"
	case f.Op != OpWrite && f.Op != OpCommit:
		problem = "unknown operation"
	case f.N < 1:
		problem = "calls count from 1"
	case f.Op == OpCommit && kinds[f.Kind].writeOnly:
		problem = "only a WRITE can have it"
	case f.Keep > KeepPart:
		problem = "unknown value of Keep"
	case f.Keep != KeepNone && !f.Kind.isCrash():
		problem = "only a crash keeps data"
	default:
		return nil
	}
	return invalid("fault %q: %s", f, problem)
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", nfswrite.ErrInvalidOptions, fmt.Sprintf(format, args...))
}

// Schedule is the faults of one run.
type Schedule []Fault

const noFaults = "no faults"

// String returns the schedule as Options.Replay takes it: the faults with commas
// between them, or "no faults".
func (s Schedule) String() string {
	if len(s) == 0 {
		return noFaults
	}
	words := make([]string, len(s))
	for i, f := range s {
		words[i] = f.String()
	}
	return strings.Join(words, ", ")
}

var faultSyntax = regexp.MustCompile(`^(.+) (WRITE|COMMIT) (\d+)(?: keeping (?:(all)|part (\d+)))?$`)

func parseSchedule(text string) (s Schedule, err error) {
	if text == noFaults {
		return nil, nil
	}
	for part := range strings.SplitSeq(text, ",") {
		f, err := parseFault(strings.TrimSpace(part))
		if err != nil {
			return nil, err
		}
		s = append(s, f)
	}
	return s, nil
}

func parseFault(text string) (f Fault, err error) {
	m := faultSyntax.FindStringSubmatch(text)
	for k := CrashBefore; m != nil && k.known(); k++ {
		if kinds[k].phrase == m[1] {
			f = k.AtWrite(0)
		}
	}
	if f.Kind == 0 {
		return f, invalid("%q is not a fault, such as %q", text, CrashBefore.AtCommit(2))
	}
	if m[2] == OpCommit.String() {
		f.Op = OpCommit
	}
	f.N, err = strconv.Atoi(m[3])
	if m[4] != "" {
		f.Keep = KeepAll
	}
	if m[5] != "" && err == nil {
		f.Keep = KeepPart
		f.Seed, err = strconv.ParseUint(m[5], 10, 64)
	}
	if err != nil {
		return f, invalid("fault %q: %v", text, err)
	}
	return f, f.validate()
}

// site is as much of a call as decides which faults can touch it.
type site struct {
	n         int32
	op        Op
	level     uint8
	divisible bool
}

// faults returns every fault that would have an effect at s, the plainest first.
func (s site) faults(seed uint64) []Fault {
	var all []Fault
	for k := CrashBefore; k.known(); k++ {
		if !s.takes(k) {
			continue
		}
		f := Fault{Kind: k, Op: s.op, N: int(s.n)}
		all = append(all, f)
		if k.isCrash() {
			whole, part := f, f
			whole.Keep = KeepAll
			part.Keep, part.Seed = KeepPart, seed+uint64(s.n)
			all = append(all, whole, part)
		}
	}
	return all
}

func (s site) takes(k Kind) bool {
	if s.op == OpCommit {
		return !kinds[k].writeOnly
	}
	switch level := nfswrite.Stable(s.level); k {
	case ShortWrite:
		return s.divisible
	case RaiseToDataSync:
		return level < nfswrite.DataSync
	case RaiseToFileSync:
		return level < nfswrite.FileSync
	case FailedSync:
		return level > nfswrite.Unstable
	}
	return true
}

// Violation is a way to break the protocol, for testing a client's defences. No
// correct server does these, so [Check] never does.
type Violation uint8

// The violations.
const (
	// LevelTooLow does a stable WRITE one level lower than asked, and says so.
	LevelTooLow Violation = iota + 1
	// CountTooLarge counts one byte more than a WRITE carried.
	CountTooLarge
	// NoProgress answers a WRITE with a count of zero and no error.
	NoProgress
	// RestlessVerifier changes the verifier before every call, and loses nothing.
	RestlessVerifier
)
