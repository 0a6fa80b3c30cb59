package login

import (
	"errors"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// DeviceLifetime is how long a browser or an address stays known after a login.
const DeviceLifetime = 90 * 24 * time.Hour

// DevicePurpose is that for which a known browser's cookie is sealed.
const DevicePurpose = "device"

// knownAddresses go when the user's password changes or they sign out everywhere.
const knownAddresses store.Ticket[struct{}] = "known address"

// What an account may be guessed at from all addresses together. Passwords
// refill faster than one address may guess, so one cannot keep the owner out.
// Codes have a bucket of their own, which only those past the first step can empty.
var (
	passwordGuesses = store.Bucket{Name: "passwords ", Burst: 20, Refill: time.Minute}
	codeGuesses     = store.Bucket{Name: "codes ", Burst: 20, Refill: 10 * time.Minute}
)

// device is the content of a Device cookie.
type device struct {
	ID       string `json:"i"`
	Password string `json:"p"` // ties it to one user and their present password
	Expires  int64  `json:"x"`
}

func passwordTag(user *store.User) string { return token.ShortHash(user.ID + user.PasswordHash) }

func addressBucket(v Visitor) store.Bucket {
	return store.Bucket{Name: "address " + clientaddr.Network(v.Address).String(), Burst: 30, Refill: 20 * time.Second}
}

// pairBucket is named by the password too, so an admin who sets a new one lifts the wait.
func pairBucket(v Visitor, account string) store.Bucket {
	return store.Bucket{Name: "pair " + clientaddr.Network(v.Address).String() + " " + account, Burst: 5, Refill: 2 * time.Minute}
}

func accountKey(name string, user *store.User) string {
	if user == nil {
		return policy.Fold(name)
	}
	return passwordTag(user)
}

// deviceOf returns the visitor's Device cookie, if it is good.
func (s *Service) deviceOf(v Visitor) (known device, is bool) {
	err := s.sealer.Open(DevicePurpose, v.Device, &known)
	return known, err == nil && s.env.Now().Unix() < known.Expires
}

// buckets returns what a guess at an account is charged to. The account's own
// bucket stops a guesser who has many addresses, but would let one lock its
// owner out; so browsers and addresses from which the owner has signed in have
// another. A name that is nobody's is charged like any other.
func (s *Service) buckets(r *store.Reader, v Visitor, whole store.Bucket, name string, user *store.User) ([]store.Bucket, error) {
	account := accountKey(name, user)
	whole.Name += account
	if known, is := s.deviceOf(v); is && known.Password == account {
		// All devices share one too: whoever knows the password can collect cookies.
		whole.Name += " from devices"
		return []store.Bucket{{Name: "device " + known.ID, Burst: 5, Refill: 2 * time.Minute}, whole}, nil
	}
	pair := pairBucket(v, account)
	buckets := []store.Bucket{pair, addressBucket(v)}
	seen, err := knownAddresses.Exists(r, pair.Name, s.env.Now())
	if seen {
		whole.Name += " from known addresses"
	}
	return append(buckets, whole), err
}

// allowGuess returns the buckets to charge if the guess is wrong, or refuses it.
func (s *Service) allowGuess(r *store.Reader, v Visitor, whole store.Bucket, name string, user *store.User) ([]store.Bucket, error) {
	buckets, err := s.buckets(r, v, whole, name, user)
	if err != nil {
		return nil, err
	}
	return buckets, s.limits.Check(r, buckets...)
}

// recognise follows a whole login only: a right password must not buy more
// guesses at the second factor.
func (s *Service) recognise(tx *store.Tx, v Visitor, user *store.User) (cookie string, err error) {
	pair := pairBucket(v, passwordTag(user))
	expires := s.env.Now().Add(DeviceLifetime)
	if err := errors.Join(tx.Throttles().Refill(pair), knownAddresses.Put(tx, pair.Name, user.ID, struct{}{}, expires)); err != nil {
		return "", err
	}
	return s.sealer.Seal(DevicePurpose, device{ID: token.Random(), Password: passwordTag(user), Expires: expires.Unix()})
}
