package standalone

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"testing"
	"time"
)

func TestSlowAndIdleClientsAreCutOff(t *testing.T) {
	listener, err := listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{Handler: http.NotFoundHandler(), ReadTimeout: 100 * time.Millisecond, IdleTimeout: 100 * time.Millisecond}
	go func() { _ = server.Serve(withCoarseDeadlines(t.Context(), listener)) }()
	t.Cleanup(func() { _ = server.Close() })
	const request = "GET / HTTP/1.1\r\nHost: a\r\n\r\n"
	for sent, answers := range map[string]int{"": 0, "GET / HTTP/1.1\r\nHost": 0, request + request: 2} {
		connection, err := net.Dial("tcp", listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		_, err = io.WriteString(connection, sent)
		deadlineErr := connection.SetReadDeadline(time.Now().Add(20 * time.Second))
		got, readErr := io.ReadAll(connection)
		if err := errors.Join(err, deadlineErr, readErr, connection.Close()); err != nil || bytes.Count(got, []byte("404 Not Found")) != answers {
			t.Errorf("after %q: got %q, %v", sent, got, err)
		}
	}
}
