package catalog

import "github.com/larder/larder/derived/internal/session"

// A Claim is the right to build a slot's object. It is the name of the builder's scratch folder,
// and holds while that folder and its session exist, so it can be given up even when the index
// cannot be written. The empty Claim is none.
type Claim string

// Claims is the part of a [Tx] that decides who builds.
type Claims struct{ tx *Tx }

// ClaimOn returns the claim that was last made on a slot, unless it has been withdrawn or revoked.
func (v *View) ClaimOn(s Slot) Claim {
	claim, _ := v.kv.Get(key(tableClaims, s[:]))
	return Claim(claim)
}

// Try claims a slot, unless another claim on it holds.
func (c *Claims) Try(s Slot, claim Claim) bool {
	if other := c.tx.ClaimOn(s); other != "" {
		owner, _ := session.Owner(string(other))
		if !c.tx.Alive(owner) {
			c.tx.todo.Tidy = true
		} else if !c.tx.cat.opts.Session.Missing(string(other)) {
			return false
		}
	}
	c.tx.cat.claimed.Store(true)
	c.tx.kv.Set(key(tableClaims, s[:]), []byte(claim))
	return true
}

// Withdraw gives up a claim, if it is still the slot's.
func (c *Claims) Withdraw(s Slot, claim Claim) {
	if c.tx.ClaimOn(s) == claim {
		c.tx.kv.Delete(key(tableClaims, s[:]))
	}
}

// withdrawIf withdraws the claims of the sessions that pick reports true for.
func (c *Claims) withdrawIf(pick func(owner session.ID) bool) {
	for k, claim := range c.tx.scan(key(tableClaims), len(Slot{})) {
		if owner, _ := session.Owner(string(claim)); pick(owner) {
			c.tx.kv.Delete(key(tableClaims, k))
		}
	}
}

// Outdate goes with a save or a removal in a slot. It revokes the claim, which is how a build in
// any process learns that it is stale, and sets [Todo.Written].
func (c *Claims) Outdate(s Slot) {
	if c.tx.ClaimOn(s) != "" {
		c.tx.kv.Delete(key(tableClaims, s[:]))
	}
	c.tx.todo.Written = &s
}
