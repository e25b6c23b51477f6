package authority

import (
	"context"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/rand"
	"sync"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
	"github.com/behalf-iam/behalf/ockam"
)

// A serverSigner has the keys with which the server signs, apart from the log's key.
type serverSigner struct {
	identity atomic.Pointer[keys.Identity]
	purpose  atomic.Pointer[purposeKeys]
	renewing sync.Mutex
}

// purposeKeyLife is the time for which the server attests its purpose keys.
// The server makes new keys halfway through.
const purposeKeyLife = 24 * time.Hour

// purposeKeys live in memory and do the daily signing, so that the identity key,
// which may be slow hardware, signs twice a day and never while the log is held.
type purposeKeys struct {
	made    time.Time
	history *ockam.History // under which they verify
	channel *ockam.ChannelKey
	issuer  *ockam.Issuer
}

// younger reports whether k was made within age. Round drops the monotonic reading,
// which stands still while a laptop sleeps.
func (k *purposeKeys) younger(age time.Duration, now time.Time) bool {
	if k == nil {
		return false
	}
	actual := now.Round(0).Sub(k.made)
	return actual > -time.Minute && actual < age
}

// sign issues a credential or a receipt.
func (k *purposeKeys) sign(claims ockam.Claims) ([]byte, error) {
	claims.Attributes["nonce"] = rand.Text()
	credential, err := k.issuer.Issue(claims)
	if err != nil {
		return nil, err
	}
	return credential.Bytes(), nil
}

// purposeKeys returns keys that will outlast any receipt issued now. It waits for
// the identity key only if [Authority.TendKeys] has not kept up.
func (a *Authority) purposeKeys() (*purposeKeys, error) {
	const usable = purposeKeyLife - 2*policy.MaxRecheck
	if k := a.signer.purpose.Load(); k.younger(usable, a.now()) {
		return k, nil
	}
	return a.renewKeys(usable)
}

// renewKeys makes new purpose keys, unless the keys are younger than age and are of the present identity key.
func (a *Authority) renewKeys(age time.Duration) (*purposeKeys, error) {
	a.signer.renewing.Lock()
	defer a.signer.renewing.Unlock()
	now := a.now().Round(0)
	identity := a.Identity()
	if k := a.signer.purpose.Load(); k.younger(age, now) && k.history == identity.History() {
		return k, nil
	}

	static, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	_, signing, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}

	k := &purposeKeys{made: now, history: identity.History()}
	from, until := now.Add(-time.Minute), now.Add(purposeKeyLife)
	if k.channel, err = identity.NewChannelKey(static, from, until); err != nil {
		return nil, err
	}
	if k.issuer, err = identity.NewIssuer(signing, from, until); err != nil {
		return nil, err
	}
	a.signer.purpose.Store(k)
	return k, nil
}

// ChannelKey returns the key with which to accept a channel now.
func (a *Authority) ChannelKey() (*ockam.ChannelKey, error) {
	k, err := a.purposeKeys()
	if err != nil {
		return nil, err
	}
	return k.channel, nil
}

// Identity returns the server's own identity, with its present key.
func (a *Authority) Identity() *keys.Identity { return a.signer.identity.Load() }

// History returns the change history to publish. That history is never ahead of what a channel would show,
// which a sidecar would take for a rollback.
func (a *Authority) History() *ockam.History {
	if k := a.signer.purpose.Load(); k != nil {
		return k.history
	}
	return a.Identity().History()
}

// LogSigner returns the signer that has the log's present key.
func (a *Authority) LogSigner() *checkpoint.Signer { return a.ledger.Signer() }

// TendKeys switches to the server's keys as they now are, and renews the purpose keys when that is due.
// Open channels go on as they were.
func (a *Authority) TendKeys(ctx context.Context, identity *keys.Identity, logSigner *checkpoint.Signer) error {
	if identity != a.Identity() || logSigner != a.LogSigner() {
		err := a.update(ctx, nil, func(st *state.State, b *entry.Batch) error {
			e := keysEntry(entry.ServerRotated, identity, logSigner)
			last := st.LastRotation()
			if last == nil || last.History != e.History || last.LogKey != e.LogKey {
				b.Add(e)
			}
			return nil
		})
		if err != nil {
			return err
		}
		a.signer.identity.Store(identity)
		a.ledger.SetSigner(logSigner)
	}
	_, err := a.renewKeys(purposeKeyLife / 2)
	return err
}

func keysEntry(typ string, identity *keys.Identity, logSigner *checkpoint.Signer) *entry.Entry {
	return &entry.Entry{
		Type:       typ,
		Identifier: identity.Identifier().String(),
		History:    keys.FormatHistory(identity.History()),
		LogKey:     logSigner.VerifierKey(),
	}
}
