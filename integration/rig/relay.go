package rig

import (
	"io"
	"net"
	"time"
)

// Away returns a URL of the cluster by which every round trip takes longer.
func (p *Postgres) Away(delay time.Duration) string {
	listener, err := net.Listen("tcp", p.rig.Address())
	p.rig.Must(err)
	p.rig.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go relay(client, p.address, delay)
		}
	}()
	return "postgres://postern@" + listener.Addr().String() + "/postgres"
}

// relay delays what the client sends, so the server holds its locks for as long as
// at a real distance. Like a wire, it carries any amount meanwhile.
func relay(client net.Conn, address string, delay time.Duration) {
	defer func() { _ = client.Close() }()
	server, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	type packet struct {
		data []byte
		due  time.Time
	}
	wire := make(chan packet, 1024)
	go func() {
		defer close(wire)
		for buffer := make([]byte, 64<<10); ; {
			size, err := client.Read(buffer)
			if err != nil {
				return
			}
			wire <- packet{append([]byte(nil), buffer[:size]...), time.Now().Add(delay)}
		}
	}()
	go func() {
		for next := range wire {
			time.Sleep(time.Until(next.due))
			_, _ = server.Write(next.data) // the copy below sees the failure
		}
		_ = server.Close()
	}()
	_, _ = io.Copy(client, server)
}
