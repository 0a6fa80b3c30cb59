//go:build unix

package installation

import "syscall"

// ownerOf returns the owner of a file, or root if that cannot be determined.
func ownerOf(path string) (user, group int) {
	var status syscall.Stat_t
	if syscall.Stat(path, &status) != nil {
		return 0, 0
	}
	return int(status.Uid), int(status.Gid)
}
