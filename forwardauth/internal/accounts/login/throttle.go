package login

import (
	"time"

	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// DeviceLifetime is how long a browser or an address stays known after a login.
const DeviceLifetime = 90 * 24 * time.Hour

// DevicePurpose is the sealing purpose of the cookie that marks a browser as known.
const DevicePurpose = "device"

// knownAddresses records the addresses that a user has signed in from. The records are
// deleted when the user's password changes or the user signs out everywhere.
const knownAddresses store.Ticket[struct{}] = "known address"

// These buckets limit the failed attempts on one account from all addresses together. The password bucket refills
// faster than one address may guess, so a single address cannot lock the owner out. Codes have a separate
// bucket, which only someone who has passed the first step can empty.
var (
	passwordGuesses = store.Bucket{Name: "passwords ", Burst: 20, Refill: time.Minute}
	codeGuesses     = store.Bucket{Name: "codes ", Burst: 20, Refill: 10 * time.Minute}
)

// deviceCookie is the content of the cookie that marks a browser as known.
type deviceCookie struct {
	ID       string `json:"i"`
	Password string `json:"p"` // the passwordTag of the user who signed in
	Expires  int64  `json:"x"`
}

// passwordTag identifies a user together with their current password.
func passwordTag(user *store.User) string { return token.ShortHash(user.ID + user.PasswordHash) }

func addressBucket(v Visitor) store.Bucket {
	return store.Bucket{Name: "address " + clientaddr.Network(v.Address).String(), Burst: 30, Refill: 20 * time.Second}
}

// pairBucket limits the failed attempts from one address on one account. The account key
// includes the password, so an admin can lift the limit by setting a new password.
func pairBucket(v Visitor, account string) store.Bucket {
	return store.Bucket{Name: "pair " + clientaddr.Network(v.Address).String() + " " + account, Burst: 5, Refill: 2 * time.Minute}
}

func accountKey(name string, user *store.User) string {
	if user == nil {
		return policy.Fold(name)
	}
	return passwordTag(user)
}

// deviceOf returns the visitor's device cookie, and whether it is authentic and unexpired.
func (s *Service) deviceOf(v Visitor) (deviceCookie, bool) {
	var device deviceCookie
	if err := s.sealer.Open(DevicePurpose, v.Device, &device); err != nil {
		return deviceCookie{}, false
	}
	return device, s.env.Now().Unix() < device.Expires
}

// guessBuckets returns the buckets that a failed attempt on an account is charged to.
//
// The account-wide bucket stops an attacker who has many addresses, but it would also let that attacker lock the
// owner out. So the browsers and the addresses that the owner has signed in from use separate account-wide buckets.
// A user name that does not exist is charged like any other.
func (s *Service) guessBuckets(
	r *store.Reader,
	v Visitor,
	accountWide store.Bucket,
	name string,
	user *store.User,
) ([]store.Bucket, error) {
	account := accountKey(name, user)
	accountWide.Name += account
	device, valid := s.deviceOf(v)
	if valid && device.Password == account {
		// All devices also share a bucket, because someone who knows the password can collect many cookies.
		accountWide.Name += " from devices"
		deviceBucket := store.Bucket{Name: "device " + device.ID, Burst: 5, Refill: 2 * time.Minute}
		return []store.Bucket{deviceBucket, accountWide}, nil
	}
	pair := pairBucket(v, account)
	known, err := knownAddresses.Exists(r, pair.Name, s.env.Now())
	if err != nil {
		return nil, err
	}
	if known {
		accountWide.Name += " from known addresses"
	}
	return []store.Bucket{pair, addressBucket(v), accountWide}, nil
}

// allowGuess refuses an attempt that is over a rate limit. Otherwise it returns the buckets to charge if the attempt fails.
func (s *Service) allowGuess(r *store.Reader, v Visitor, accountWide store.Bucket, name string, user *store.User) ([]store.Bucket, error) {
	buckets, err := s.guessBuckets(r, v, accountWide, name, user)
	if err != nil {
		return nil, err
	}
	return buckets, s.limits.Check(r, buckets...)
}

// rememberDevice marks the visitor's address and browser as known, and returns the device cookie. Call it
// only after a complete login: a right password alone must not earn more attempts at the second factor.
func (s *Service) rememberDevice(tx *store.Tx, v Visitor, user *store.User) (string, error) {
	pair := pairBucket(v, passwordTag(user))
	expires := s.env.Now().Add(DeviceLifetime)
	if err := tx.Throttles().Refill(pair); err != nil {
		return "", err
	}
	if err := knownAddresses.Put(tx, pair.Name, user.ID, struct{}{}, expires); err != nil {
		return "", err
	}
	return s.sealer.Seal(DevicePurpose, deviceCookie{ID: token.Random(), Password: passwordTag(user), Expires: expires.Unix()})
}
