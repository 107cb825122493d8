//go:build linux

package kernel

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nfswrite/nfswrite/e2e/internal/lab"
)

// Setup is a server and the way to mount it. Its methods are scenarios.
type Setup struct {
	Mount
	Program lab.Program
	// DataElsewhere says that the served directory holds only names. The checksums
	// are then taken by a second guest, with nothing cached, from the restarted server.
	DataElsewhere bool
}

// Result is what a scenario saw besides the right checksums.
type Result struct {
	// Server has been killed.
	Server *lab.Server
	// Acknowledged is the bytes that WRITE replies counted, resends included.
	Acknowledged int
	// Writes and Commits are the calls that the guest made.
	Writes, Commits int
}

// BigFile is the size of the file that each scenario writes.
const BigFile = 32 << 20

// Each script makes its files in /tmp/src and copies them to the mount, so that the
// expected checksums never pass through NFS.
const (
	makeBig = `mkdir /tmp/src; dd if=/dev/urandom of=/tmp/src/big bs=1M count=32 2>/dev/null
`
	copyBig = `dd if=/tmp/src/big of=big bs=1M conv=fsync
`
	copyTree = `cd /tmp/src; mkdir -p tree/a/b kept
for size in 0 1 511 4096 4097 70000; do
	for dir in tree tree/a tree/a/b kept; do head -c $size /dev/urandom >$dir/$size; done
done
head -c 3000000 /dev/urandom | tee kept/large >readonly
chmod 640 kept/*; touch -d @1579046400 kept/*
cd /mnt
cp -r /tmp/src/tree .
mkdir kept; cp -p /tmp/src/kept/* kept
# As git does: a user other than root writes to a file that it made with mode 0444.
mkdir -m 777 shared /tmp/src/shared /etc; mv /tmp/src/readonly /tmp/src/shared
echo user:x:1000:1000::/:/bin/sh >/etc/passwd; echo user:x:1000: >/etc/group
chmod 755 / /bin /etc; chmod 644 /etc/*
su user -c 'umask 222; cat >/mnt/shared/readonly' </tmp/src/shared/readonly
`
	checksums = `find . -type f ! -path './.*' | sort | xargs md5sum
`
	report = `cat /proc/self/mountstats; cd /tmp/src; ` + checksums
)

// WriteTree writes the big file and a tree of small ones: plainly, with cp -p, and
// to a file made with mode 0444.
func (s Setup) WriteTree(t *testing.T) Result {
	server := s.start(t)
	const stat = `stat -c 'stat %n %a %u' shared/readonly; stat -c 'stat %n %a %Y' kept/4097 kept/large
`
	output := Boot(t, server, s.Mount, makeBig+copyBig+copyTree+report).Wait()
	result, seen := s.verify(t, server, output, stat)
	assert.Contains(t, seen, "stat shared/readonly 444 1000\n")
	assert.Contains(t, seen, "stat kept/4097 640 1579046400\n")
	assert.Contains(t, seen, "stat kept/large 640 1579046400\n")
	return result
}

// WriteBig writes the big file.
func (s Setup) WriteBig(t *testing.T) Result {
	server := s.start(t)
	result, _ := s.verify(t, server, Boot(t, server, s.Mount, makeBig+copyBig+report).Wait(), "")
	return result
}

// WriteThroughRestart kills and restarts the server when it has read a third of the
// big file, and checks that the client had to send data again.
func (s Setup) WriteThroughRestart(t *testing.T) Result {
	server := s.start(t)
	read := func() int64 {
		n, err := server.Counter("io", "rchar")
		require.NoError(t, err)
		return n
	}
	atStart := read()
	guest := Boot(t, server, s.Mount, makeBig+copyBig+report)
	guest.Await(func() bool { return read()-atStart > BigFile/3 })
	server.Restart()
	result, _ := s.verify(t, server, guest.Wait(), "")
	assert.Greater(t, result.Acknowledged, BigFile, "the restart caught no uncommitted data")
	return result
}

func (s Setup) start(t *testing.T) *lab.Server {
	dir := filepath.Join(lab.TempDir(t), "export")
	require.NoError(t, os.Mkdir(dir, 0o755))
	return lab.Start(t, s.Program, dir)
}

// verify compares the guest's checksums with the server's, and returns the output of
// inspect on the server's side too. It kills the server first, so that nothing
// counts that is only in its memory.
func (s Setup) verify(t *testing.T, server *lab.Server, output, inspect string) (Result, string) {
	server.Kill()
	var seen string
	if s.DataElsewhere {
		server.Restart()
		seen = Boot(t, server, s.Mount, inspect+checksums).Wait()
		server.Kill()
	} else {
		seen = lab.Run(t, "sh", "-ec", `cd "$0"; `+inspect+checksums, server.Dir)
	}
	sums := regexp.MustCompile(`(?m)^[0-9a-f]{32}  .*$`)
	want := sums.FindAllString(output, -1)
	require.NotEmpty(t, want, output)
	assert.ElementsMatch(t, want, sums.FindAllString(seen, -1))

	number := func(pattern string) int {
		match := regexp.MustCompile(pattern).FindStringSubmatch(output)
		require.NotNil(t, match, "no %s in:\n%s", pattern, output)
		n, err := strconv.Atoi(match[1])
		require.NoError(t, err)
		return n
	}
	result := Result{
		Server:       server,
		Acknowledged: number(`\sbytes:\s+(?:\d+ ){5}(\d+)`),
		Writes:       number(`\sWRITE: (\d+)`),
		Commits:      number(`\sCOMMIT: (\d+)`),
	}
	t.Logf("%d files; %d bytes in %d WRITEs, %d COMMITs", len(want), result.Acknowledged, result.Writes, result.Commits)
	return result, seen
}
