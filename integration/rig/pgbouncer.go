package rig

import (
	"fmt"
	"strings"
	"syscall"
)

// PgBouncer starts Debian's before the cluster, in transaction mode and otherwise
// at its defaults, and returns the URL that leads through it.
func (p *Postgres) PgBouncer() string {
	r := p.rig
	r.Helper()
	address := r.Address()
	port := func(address string) string { return strings.TrimPrefix(Port(address), ":") }
	command := r.Command("pgbouncer", r.Write("pgbouncer.ini", fmt.Sprintf(`[databases]
postgres = host=127.0.0.1 port=%s
[pgbouncer]
pool_mode = transaction
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = trust
auth_file = %s
`, port(p.address), port(address), r.Write("pgbouncer.users", `"postern" ""`+"\n"))))
	command.SysProcAttr = &syscall.SysProcAttr{Credential: p.owner}
	r.StartCommand(address, command)
	return "postgres://postern@" + address + "/postgres"
}
