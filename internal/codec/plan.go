package codec

import (
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/larder/larder/internal/errs"
)

// A form is the way in which a type is encoded.
type form uint8

const (
	formBool form = iota
	formInt
	formUint
	formFloat
	formComplex
	formString
	formBytes
	formTime
	formMethods
	formArray
	formSlice
	formStruct
	formPointer
	formMap
	formAny
	formProxy
)

// A plan says how to encode one type. The plans of a recursive type form a cycle.
type plan struct {
	form      form
	typ       reflect.Type
	key, elem *plan
	fields    []field
	methods   *methods
	proxy     *proxy  // its stored type is elem
	legacy    *plan   // with a proxy, what release 1 wrote instead, if that can be met
	flat      *layout // nil if the type needs reflection
	recursive bool    // the type was met again while it was being planned
}

type field struct {
	*plan
	name     string
	index    int
	offset   uintptr
	exported bool
}

// A role is what a type is stored as. Keys and values admit different types.
type role string

const (
	asKey   role = "key"
	asValue role = "value"
)

type planner struct {
	role    role
	edition edition
	plans   map[reflect.Type]*plan
	open    map[reflect.Type]bool // the types being planned
	revised bool                  // some plan differs from that of editionLegacy
}

func newPlanner(r role, e edition) *planner {
	return &planner{role: r, edition: e, plans: map[reflect.Type]*plan{}, open: map[reflect.Type]bool{}}
}

// root returns the plan for a whole key or value, or an error that names the field at fault.
func (pl *planner) root(t reflect.Type) (*plan, error) {
	p, err := pl.plan(t, "")
	if err != nil {
		return nil, errs.Because(ErrType, "%v cannot be a %s: %w; %s", t, pl.role, err, remedy)
	}
	return p, nil
}

func (pl *planner) plan(t reflect.Type, path string) (*plan, error) {
	if p := pl.plans[t]; p != nil {
		p.recursive = p.recursive || pl.open[t]
		return p, nil
	}
	p := &plan{typ: t}
	pl.plans[t], pl.open[t] = p, true
	defer delete(pl.open, t)

	if x := pl.proxyFor(t); x != nil {
		return p, pl.revise(p, x)
	}
	if m := preferredMethods(t, pl.role); m != nil {
		p.form, p.methods = formMethods, m
		return p, nil
	}
	fallback := fallbackMethods(t, pl.role)
	var before map[reflect.Type]*plan
	if fallback != nil {
		before = maps.Clone(pl.plans)
	}
	err := pl.byStructure(p, path)
	if err != nil && fallback == nil {
		return nil, explain(t, path, err)
	}
	if err != nil || fallback != nil && pl.fellBackInLegacy(t) {
		pl.plans = before // the attempt has left unfinished plans
		*p = plan{typ: t, form: formMethods, methods: fallback}
	}
	return p, nil
}

// fellBackInLegacy reports whether release 1 could not store t by its structure.
// Such a type keeps to its methods, or its fingerprint would change.
func (pl *planner) fellBackInLegacy(t reflect.Type) bool {
	if pl.edition == editionLegacy {
		return false
	}
	p, err := newPlanner(pl.role, editionLegacy).plan(t, "")
	return err == nil && p.form == formMethods
}

var timeType = reflect.TypeFor[time.Time]()

func (pl *planner) byStructure(p *plan, path string) (err error) {
	t := p.typ
	switch k := t.Kind(); {
	case k == reflect.Bool:
		p.form = formBool
	case reflect.Int <= k && k <= reflect.Int64:
		p.form = formInt
	case reflect.Uint <= k && k <= reflect.Uintptr:
		p.form = formUint
	case k == reflect.Float32 || k == reflect.Float64:
		p.form = formFloat
	case k == reflect.String:
		p.form = formString
	case k == reflect.Struct && t.ConvertibleTo(timeType):
		p.form = formTime
	case k == reflect.Struct:
		return pl.structure(p, path)
	case k == reflect.Array:
		p.form = formArray
		p.elem, err = pl.plan(t.Elem(), path)
	case k == reflect.Slice:
		p.form = formSlice
		p.elem, err = pl.plan(t.Elem(), path)
		if err == nil && p.elem.isByte() {
			p.form = formBytes
		}
	case k == reflect.Pointer && (pl.role == asValue || t.Elem() == timeType || preferredMethods(t.Elem(), asKey) != nil):
		p.form = formPointer
		p.elem, err = pl.plan(t.Elem(), path)
	case k == reflect.Pointer && proxies[asKey][t.Elem()] != nil:
		// Release 1 refused pointers to big numbers, so every edition uses the proxy.
		p.form, p.elem = formPointer, &plan{typ: t.Elem()}
		err = pl.byProxy(p.elem, proxies[asKey][t.Elem()])
	case pl.role == asKey:
		return refuse(path, "holds the type %v, which has no order", t)
	case k == reflect.Complex64 || k == reflect.Complex128:
		p.form = formComplex
	case k == reflect.Map:
		return pl.mapping(p, path)
	case k == reflect.Interface && t.NumMethod() == 0:
		p.form = formAny
	default:
		return refuse(path, "holds the type %v, which cannot be read back", t)
	}
	if err == nil {
		p.flat = flatten(p, pl.role)
	}
	return err
}

func (pl *planner) structure(p *plan, path string) error {
	p.form = formStruct
	var hidden string // the first field that only packing can store
	for i := range p.typ.NumField() {
		f := p.typ.Field(i)
		if pl.skips(f) {
			continue
		}
		promotes := f.Anonymous && f.Type.Kind() == reflect.Struct
		visible := pl.role == asKey || f.IsExported() || promotes || pl.edition > editionLegacy && isLockOrPointerToOne(f.Type)
		fp, err := pl.plan(f.Type, path+"."+f.Name)
		switch {
		case err != nil && !visible:
			return refuseUnexported(path + "." + f.Name) // what lies beneath would only confuse
		case err != nil:
			return err
		}
		p.fields = append(p.fields, field{fp, f.Name, i, f.Offset, f.IsExported()})
		if hidden == "" && !visible {
			hidden = f.Name
		}
	}
	p.flat = flatten(p, pl.role)
	if p.flat == nil && hidden != "" {
		return refuseUnexported(path + "." + hidden)
	}
	return nil
}

var lockTypes = []reflect.Type{reflect.TypeFor[sync.Mutex](), reflect.TypeFor[sync.RWMutex](), reflect.TypeFor[sync.WaitGroup]()}

// isLock reports whether t records what goroutines are doing. A copy of that
// state could never be released, so such a type is stored as its zero value.
func isLock(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && slices.ContainsFunc(lockTypes, t.ConvertibleTo)
}

func isLockOrPointerToOne(t reflect.Type) bool {
	return isLock(t) || t.Kind() == reflect.Pointer && isLock(t.Elem())
}

// skips reports whether f is left out. The tag means nothing in a key, where
// obeying it would make different keys equal.
func (pl *planner) skips(f reflect.StructField) bool {
	if f.Name == "_" {
		return true
	}
	marker := !f.IsExported() && f.Type.Size() == 0
	return pl.role == asValue && (optsOut(f) || marker)
}

func optsOut(f reflect.StructField) bool {
	name, _, _ := strings.Cut(f.Tag.Get("msgpack"), ",")
	return name == "-"
}

func (pl *planner) mapping(p *plan, path string) (err error) {
	p.form = formMap
	p.key, err = pl.plan(p.typ.Key(), path)
	if err != nil {
		return err
	}
	if pl.holdsPointer(p.key) {
		return refuse(path, "holds a %v, whose keys are compared by address", p.typ)
	}
	p.elem, err = pl.plan(p.typ.Elem(), path)
	return err
}

// holdsPointer reports whether the key type of a map is or contains a pointer. A
// key type that is still being planned contains the map itself, which a comparable
// type can do only through a pointer.
func (pl *planner) holdsPointer(p *plan) bool {
	for _, f := range p.fields {
		if pl.holdsPointer(f.plan) {
			return true
		}
	}
	return pl.open[p.typ] || p.typ.Kind() == reflect.Pointer || p.form == formArray && pl.holdsPointer(p.elem)
}

func (p *plan) isByte() bool { return p.form == formUint && p.typ.Size() == 1 }

// isRaw reports whether a whole key or value of this type is its own encoding.
func (p *plan) isRaw() bool { return p.form == formString || p.form == formBytes }

// width returns the length of every encoding of the type, or [Variable].
func (p *plan) width() int {
	if p.flat == nil {
		return Variable
	}
	return p.flat.width
}
