package enginetest

func (b *Browser) Guess(user, password string) *Answer {
	b.Helper()
	return b.Post("/login", Form("username", user, "password", password))
}

func (w *World) From(address string) *Browser {
	b := w.Browser()
	b.Address = address
	return b
}

// OnWiki returns a browser that holds a site cookie, which the engine has cached.
func (w *World) OnWiki(user string, pairs ...string) *Browser {
	w.Helper()
	b := w.Browser()
	b.Open(WikiURL).SignIn(user, pairs...).Expect(200, "hello "+user)
	return b
}
