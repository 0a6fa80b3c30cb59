//go:build !unix

package installation

// ownerOf always returns root, because files have no Unix owner on this system.
func ownerOf(string) (user, group int) {
	return 0, 0
}
