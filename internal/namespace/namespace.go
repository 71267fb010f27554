// Package namespace keeps which namespaces there are, and their settings.
//
// A namespace's entry lies in its own part of the index, so that the rule which creates a stream can
// read it. The system namespace has only a register of names. A name is registered before its entry
// goes live, and stays so until Forget, so the register has every namespace that holds anything.
package namespace

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
)

// Default is where a request goes that names no other. It always exists.
const Default = "millrace"

const formatVersion = 1

// These are wrapped by the refusals of a namespace that is not Live.
var (
	ErrAbsent   = errors.New("no such namespace")
	ErrDeleting = errors.New("the namespace is being deleted")
)

// Phase is where a namespace is in its life. The values are stored.
type Phase string

// The phases follow each other in a circle.
const (
	Absent   Phase = ""         // the name is free, though deleted streams' bytes may remain
	Live     Phase = "live"     // streams may be created
	Deleting Phase = "deleting" // streams are being removed
)

// Namespace is a namespace's entry.
type Namespace struct {
	Name    string `json:"-"`
	Version int    `json:"v"`
	Phase   Phase  `json:"phase,omitempty"`
	// Turn is random and changes with the phase, so that nobody acts on a later life of the name.
	Turn uint64 `json:"turn"`
	// Created and Deleted are in Unix milliseconds.
	Created int64  `json:"created,omitempty"`
	Deleted int64  `json:"deleted,omitempty"`
	Config  Config `json:"config,omitzero"`
	// Token stands for the request that created it, so that a repeat can be told from a clash.
	Token []byte `json:"token,omitempty"`
	// ReleasesFrom is the time, in Unix milliseconds, from which commits have released the segments that they
	// stopped naming. Version 1 did not, so its orphans are no sign of harm. It is zero until upkeep has set it.
	ReleasesFrom int64 `json:"releasesFrom,omitempty"`
}

// Always is the ReleasesFrom of a namespace that version 1 has never had.
const Always = 1

// New returns the entry of a Live namespace with no settings, created at a time in Unix milliseconds.
func New(name string, now int64) Namespace {
	return Namespace{Name: name, Version: formatVersion, Phase: Live, Turn: rand.Uint64(), Created: now, ReleasesFrom: Always}
}

// Config is what a namespace's owner chooses.
type Config struct {
	CreateOnAppend bool           `json:"createOnAppend,omitempty"`
	CreateOnRead   bool           `json:"createOnRead,omitempty"`
	Defaults       StreamSettings `json:"defaults,omitzero"`
}

// StreamSettings are fields of stream.Config, each of which may be left open.
type StreamSettings struct {
	StorageClass  *string `json:"class,omitempty"`
	RetentionAge  *int64  `json:"keepAge,omitempty"`
	TimeMode      *string `json:"timeMode,omitempty"`
	Uncapped      *bool   `json:"uncapped,omitempty"`
	DeleteOnEmpty *int64  `json:"deleteOnEmpty,omitempty"`
}

// Or fills in what is left open.
func (s StreamSettings) Or(defaults StreamSettings) StreamSettings {
	return StreamSettings{
		StorageClass:  cmp.Or(s.StorageClass, defaults.StorageClass),
		RetentionAge:  cmp.Or(s.RetentionAge, defaults.RetentionAge),
		TimeMode:      cmp.Or(s.TimeMode, defaults.TimeMode),
		Uncapped:      cmp.Or(s.Uncapped, defaults.Uncapped),
		DeleteOnEmpty: cmp.Or(s.DeleteOnEmpty, defaults.DeleteOnEmpty),
	}
}

// Usable says why the namespace is not Live, if so.
func (n Namespace) Usable() error {
	switch n.Phase {
	case Live:
		return nil
	case Deleting:
		return fault.Wrap(fault.Conflict, ErrDeleting, "namespace %q is being deleted", n.Name)
	default:
		return fault.Wrap(fault.NotFound, ErrAbsent, "namespace %q does not exist", n.Name)
	}
}

// In returns the entry of the namespace in which a rule runs, and makes the rule depend on it.
func In(tx *state.Tx, name string) (Namespace, error) {
	return decode(name, tx.Get(state.NamespaceKey))
}

func decode(name string, v *state.Value) (n Namespace, err error) {
	stored, err := state.Decode[Namespace](v)
	if stored != nil {
		n = *stored
	} else {
		n.ReleasesFrom = Always
	}
	if n.Name = name; n.Version > formatVersion {
		return Namespace{}, fmt.Errorf("%w: a namespace of version %d, and this release reads up to %d", index.ErrNewerFormat, n.Version, formatVersion)
	}
	return n, err
}

func (n Namespace) put(tx *state.Tx) error {
	n.Version = formatVersion
	return state.Put(tx, state.NamespaceKey, n)
}
