package catalog

// An audit compares the files on disk with the index, which finds the orphans of a power loss or of
// damage. It starts after a restart of the machine or a repair, and goes in steps that any process
// can take: plan one in a view, list the files of its buckets, and give those to [Files.Disown].

// AuditBatch is how many of the older buckets one step of an audit covers.
const AuditBatch = 4

// An AuditStep is a part of an audit.
type AuditStep struct {
	Buckets []uint64 // whose files are to be listed

	generation uint64 // the header's, when it was planned
	rest       uint64 // the buckets below this are left for later steps
}

// AuditDue reports whether an audit is to start or to go on.
func (v *View) AuditDue() bool { return v.boot != v.cat.opts.Boot || v.unaudited != 0 }

// PlanAudit returns the next step of an audit that is due. It has the buckets from newest on, and a
// few older ones, out of all, which goes from the highest down.
func (v *View) PlanAudit(newest uint64, all []uint64) *AuditStep {
	step := &AuditStep{generation: v.header.generation, rest: v.unaudited}
	if v.boot != v.cat.opts.Boot {
		step.rest = newest
	}
	older := 0
	for _, bucket := range all {
		switch {
		case bucket >= newest:
			step.Buckets = append(step.Buckets, bucket)
		case bucket >= step.rest: // an earlier step has seen it
		case older == AuditBatch:
			return step
		default:
			older++
			step.rest = bucket
			step.Buckets = append(step.Buckets, bucket)
		}
	}
	step.rest = 0
	return step
}

// Audited records that a step has been taken, unless a repair has started the audit again.
func (f *Files) Audited(step *AuditStep) {
	if step.generation == f.tx.header.generation {
		f.tx.boot, f.tx.unaudited = f.tx.cat.opts.Boot, step.rest
	}
}

// RestartAudit has the audit begin again, as a restart of the machine does.
func (f *Files) RestartAudit() { f.tx.boot = 0 }

// Wants reports whether the index knows a file, as one that is in use or in this transaction's trash.
func (f *Files) Wants(file File) bool {
	return file.Epoch == f.tx.epoch && (f.tx.has(key(tableFiles, bigEndian(file.Number))) || f.inTrash(file.Number))
}

// Disown puts an orphan in the trash, and reports whether it was of this epoch. The file is deleted
// after the lock is released, so no save may be given its number.
func (f *Files) Disown(file File) bool {
	if file.Epoch != f.tx.epoch {
		return false
	}
	// No save comes near a number that is further ahead than this.
	if ahead := file.Number - f.tx.nextFile; ahead < numberGap {
		f.SkipTo(file.Number + 1)
	}
	f.trash = append(f.trash, file.Number)
	return true
}

// ForgottenInUse reports whether any session may still have a handle on a file that damage has made
// the index forget. Until none may, neither orphans nor other epochs must be deleted.
func (f *Files) ForgottenInUse() bool {
	remain := false
	for k := range f.tx.scan(key(tableWitnesses), 8) {
		id := sessionOf(k)
		if f.tx.Alive(id) && (id != f.tx.self() || f.tx.cat.Handles.predate(f.tx.header.generation)) {
			remain = true
		} else {
			f.tx.kv.Delete(key(tableWitnesses, k))
		}
	}
	return remain
}
