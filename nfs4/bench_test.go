package nfs4_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite"
	"github.com/nfswrite/nfswrite/backend/file"
	"github.com/nfswrite/nfswrite/nfs4"
)

const (
	block  = 4096
	blocks = 1000 // that one round of a benchmark visits
)

// crowd returns a State with mandatory locks, and the stateid of one of its opens.
// The blocks that a round visits are spread between the locks, and are free.
func crowd(b *testing.B, opens, locks int) (r *rig, id nfs4.Stateid, offset func(i int) uint64) {
	r = newRig(b, nfs4.StateOptions{MandatoryLocks: true, Lease: time.Hour}, nfswrite.Options{})
	var c nfs4.ClientID
	for i := range opens {
		if i%100 == 0 {
			c = r.client(fmt.Sprint(i))
		}
		u := r.owner(c, fmt.Sprint(i)).open(nfs4.ShareBoth, 0)
		if id = u.Stateid; i < locks {
			u.locker(u.Name).lock(nfs4.ReadLock+nfs4.LockType(i%2), uint64(2*i+1)*block, block)
		}
	}
	return r, id, func(i int) uint64 { return uint64(2*(i*max(locks, blocks)/blocks)) * block }
}

// compare times the two in alternate rounds, and reports the median of each and
// of their ratios, which a flush or a collection in one round does not move.
func compare(b *testing.B, baseName, name string, base, subject func(i int)) {
	round := func(f func(int)) float64 {
		begin := time.Now()
		for i := range blocks {
			f(i)
		}
		return float64(time.Since(begin)) / blocks
	}
	round(base)
	round(subject)
	var bases, subjects, ratios []float64
	for b.Loop() {
		x, y := round(base), round(subject)
		bases, subjects, ratios = append(bases, x), append(subjects, y), append(ratios, y/x)
	}
	for unit, values := range map[string][]float64{baseName + "-ns": bases, name + "-ns": subjects, "ratio": ratios} {
		slices.Sort(values)
		b.ReportMetric(values[len(values)/2], unit)
	}
	b.ReportMetric(0, "ns/op")
}

type unchecked struct{}

func (unchecked) BeginIO(context.Context, nfs4.IO) (nfs4.Hold, error) { return unchecked{}, nil }
func (unchecked) Release()                                            {}

// BenchmarkCheckedWrite compares a 4 KiB UNSTABLE write on the file backend with
// and without the stateid check. The target is a ratio of at most 1.10.
func BenchmarkCheckedWrite(b *testing.B) {
	for _, name := range []string{"open", "anonymous"} {
		b.Run(name, func(b *testing.B) {
			r, id, _ := crowd(b, 1, 0)
			if name == "anonymous" {
				id = anonymous
			}
			ctx, dir, data := b.Context(), b.TempDir(), make([]byte, block)
			vol, err := nfswrite.New(file.New(func(id nfswrite.ID, flag int) (*os.File, error) {
				return os.OpenFile(filepath.Join(dir, string(id)), flag|os.O_CREATE, 0o600)
			}, file.Options{NoWriteBehind: true}), nfswrite.Options{})
			require.NoError(b, err)
			writer := func(state nfs4.Checker) func(int) {
				h, err := nfs4.NewHandler(vol, nfs4.Options{Resolve: r.Resolve, State: state})
				require.NoError(b, err)
				return func(i int) {
					if res := h.Write(ctx, onA, nfs4.WriteArgs{Stateid: id, Offset: uint64(i) * block, Data: data}); res.Count != block {
						b.Fatal(res.Status)
					}
				}
			}
			compare(b, "unchecked", "checked", writer(unchecked{}), writer(r.State))
			require.NoError(b, vol.Close(ctx))
		})
	}
}

// BenchmarkCheckInACrowd compares the check with 100,000 opens and 10,000 mandatory
// locks on the file against a tenth of each. The target is a ratio of at most 2.
func BenchmarkCheckInACrowd(b *testing.B) {
	checker := func(opens, locks int) func(int) {
		ctx := b.Context()
		r, id, offset := crowd(b, opens, locks)
		return func(i int) {
			hold, err := r.BeginIO(ctx, nfs4.IO{File: "a", Stateid: id, Offset: offset(i), Length: block})
			if err != nil {
				b.Fatal(err)
			}
			hold.Release()
		}
	}
	compare(b, "tenth", "full", checker(10_000, 1_000), checker(100_000, 10_000))
}
