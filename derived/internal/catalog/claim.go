package catalog

import "github.com/larder/larder/derived/internal/session"

// A Claim is the right to build a slot's object. It is the name of the builder's scratch folder,
// and holds while that folder and its session exist, so it can be given up even when the index
// cannot be written. The empty Claim is none.
type Claim string

// ClaimOn returns the claim that was last made on a slot, unless it has been withdrawn or revoked.
func (v *View) ClaimOn(s Slot) Claim {
	claim, _ := v.kv.Get(key(tableClaims, s[:]))
	return Claim(claim)
}

// TryClaim claims a slot, unless another claim on it holds.
func (t *Tx) TryClaim(s Slot, claim Claim) bool {
	if other := t.ClaimOn(s); other != "" {
		owner, _ := session.Owner(string(other))
		if !t.Alive(owner) {
			t.todo.Tidy = true
		} else if !t.cat.opts.Session.Missing(string(other)) {
			return false
		}
	}
	t.kv.Set(key(tableClaims, s[:]), []byte(claim))
	return true
}

// Withdraw gives up a claim, if it is still the slot's.
func (t *Tx) Withdraw(s Slot, claim Claim) {
	if t.ClaimOn(s) == claim {
		t.kv.Delete(key(tableClaims, s[:]))
	}
}

// Outdate goes with a save or a removal in a slot. It revokes the claim, which is how a build in
// any process learns that it is stale, and sets [Todo.Written].
func (t *Tx) Outdate(s Slot) {
	if t.ClaimOn(s) != "" {
		t.kv.Delete(key(tableClaims, s[:]))
	}
	t.todo.Written = &s
}
