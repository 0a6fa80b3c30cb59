package config

import "cmp"

const maxBackupsKept = 10_000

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
