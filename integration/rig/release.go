package rig

// Release is a released version of Postern.
type Release struct {
	Commit string
	Format int // of its store
}

// Releases has one release of each format, oldest first.
var Releases = []Release{
	{Commit: "391ae16", Format: 1},
	{Commit: "a669568", Format: 2},
}

// Program returns the path of the released server. integration/test.sh builds it from the history.
func (r Release) Program() string {
	return Root("integration", ".tools", "postern-"+r.Commit)
}
