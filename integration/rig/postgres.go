package rig

import (
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// Postgres is a cluster of the rig's own, which a test may stop and start.
type Postgres struct {
	*Process
	URL string

	address, dir string
	owner        *syscall.Credential // PostgreSQL refuses to run as root
}

// Postgres creates a cluster with Debian's programs, and starts it.
func (r *Rig) Postgres() *Postgres {
	r.Helper()
	p := &Postgres{Process: &Process{rig: r}, address: r.Address(), dir: filepath.Join(r.Dir, "postgres")}
	p.URL = "postgres://postern@" + p.address + "/postgres"
	r.Must(os.Mkdir(p.dir, 0o700))
	if os.Geteuid() == 0 {
		account, err := user.Lookup("postgres")
		r.Must(err)
		uid, _ := strconv.Atoi(account.Uid)
		gid, _ := strconv.Atoi(account.Gid)
		p.owner = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
		r.Must(os.Chown(p.dir, uid, gid))
	}
	if output, err := p.command("initdb", "--no-sync", "-A", "trust", "-U", "postern").CombinedOutput(); err != nil {
		r.Fatalf("initdb: %v\n%s", err, output)
	}
	p.Start()
	return p
}

func (p *Postgres) command(program string, args ...string) *exec.Cmd {
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/" + program); len(found) > 0 {
		program = found[len(found)-1]
	}
	command := p.rig.Command(program, append(args, "-D", p.dir)...)
	command.SysProcAttr = &syscall.SysProcAttr{Credential: p.owner}
	return command
}

// Start starts the cluster, and waits until it takes queries.
func (p *Postgres) Start() {
	p.rig.Helper()
	started := p.rig.StartCommand(
		p.address,
		p.command("postgres", "-h", "127.0.0.1", "-p", strings.TrimPrefix(Port(p.address), ":"), "-k", ""),
	)
	p.rig.Cleanup(func() { started.Stop(syscall.SIGINT) }) // SIGTERM would wait for its clients
	p.Process = started
	p.AwaitLog("ready to accept connections", 1)
}
