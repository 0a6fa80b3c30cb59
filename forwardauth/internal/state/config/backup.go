package config

import "cmp"

const maxBackupsKept = 10_000

// Backup has a running server write backups.
type Backup struct {
	// Dir is where they go. It is made if need be.
	Dir string `json:"dir,omitempty" config:"path"`
	// Every is the length of the periods, of which each gets one backup.
	Every Duration `json:"every,omitempty"`
	// Keep is how many stay.
	Keep *int `json:"keep,omitempty"`
}

func (s *Settings) vetBackup(a at) {
	if s.Backup == nil {
		return
	}
	a.key("dir").require(s.Backup.Dir, "name the directory for the backups")
	a.key("every").duration(&s.Backup.Every, day)
	s.Backup.Keep = cmp.Or(s.Backup.Keep, new(7))
	if *s.Backup.Keep < 1 || *s.Backup.Keep > maxBackupsKept {
		a.key("keep").fail("is %d: write a number from 1 to %d", *s.Backup.Keep, maxBackupsKept)
	}
}
