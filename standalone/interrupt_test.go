//go:build unix

package standalone_test

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// A pipe that nobody serves holds each command in the middle of its work.
func TestAnInterruptedCommandLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	temporary := t.TempDir()
	must := func(errs ...error) {
		t.Helper()
		if err := errors.Join(errs...); err != nil {
			t.Fatal(err)
		}
	}
	var stderr strings.Builder
	postern := func(args ...string) *exec.Cmd {
		cmd := exec.Command("postern", args...)
		cmd.Dir = dir
		cmd.Env = append(os.Environ(), "TMPDIR="+temporary)
		cmd.Stderr = &stderr
		stderr.Reset()
		return cmd
	}
	expectStop := func(cmd *exec.Cmd, want string) {
		t.Helper()
		err := cmd.Wait()
		if left, _ := os.ReadDir(temporary); len(left) > 0 || cmd.ProcessState.ExitCode() != 1 || !strings.Contains(stderr.String(), want) {
			t.Errorf("%s: %v, leaving %v, and saying %q", cmd.Args, err, left, stderr.String())
		}
	}
	must(os.WriteFile(filepath.Join(dir, "postern.yaml"), []byte("url: https://login.example.com"), 0o600), postern("user", "add", "alice").Run())

	for _, want := range []string{"stopped", "broken pipe"} {
		backup := postern("backup", "-")
		out, err := backup.StdoutPipe()
		must(err, backup.Start())
		_, err = io.ReadFull(out, make([]byte, 1))
		must(err)
		if want == "stopped" {
			must(backup.Process.Signal(syscall.SIGTERM))
		} else {
			must(out.Close())
		}
		expectStop(backup, want)
	}

	restore := postern("restore", "-", "--force")
	in, err := restore.StdinPipe()
	must(err, restore.Start())
	_, err = in.Write(make([]byte, 2<<20))
	must(err, restore.Process.Signal(syscall.SIGTERM))
	expectStop(restore, "stopped")
}
