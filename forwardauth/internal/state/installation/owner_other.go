//go:build !unix

package installation

func ownerOf(string) (user, group int) { return 0, 0 }
