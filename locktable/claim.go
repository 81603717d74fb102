package locktable

import (
	"github.com/seglock/seglock/internal/wait"
	"github.com/seglock/seglock/internal/word"
)

// A claim is a caller's wish for a transition, and its entry in the wait count.
type claim struct {
	Target     *barger
	Op         *word.Op
	registered bool
}

// Contend makes attempts for some microseconds.
func (c *claim) Contend() (ok bool, err error) {
	for b := (wait.Backoff{}); !ok && err == nil; {
		if ok, err = c.Try(); !ok && !b.Spin() {
			break
		}
	}
	return ok, err
}

func (c *claim) op() *word.Op {
	if c.registered {
		return c.Op.Registered
	}
	return c.Op
}

// Try makes one attempt. Success gives up the registration in the same CAS.
func (c *claim) Try() (bool, error) {
	ok, err := c.Target.Step(c.op())
	c.registered = c.registered && !ok
	return ok, err
}

// Register turns new readers and updaters away, if the claim is a writer's.
func (c *claim) Register() error {
	if c.Op.Grant != word.Write {
		return nil
	}
	return c.register()
}

func (c *claim) register() (err error) {
	if !c.registered {
		c.registered, err = c.Target.Step(&word.Register)
	}
	return err
}

// Withdraw undoes Register. That can fail only if the word was reset or
// overwritten, and then there is nothing left to undo.
func (c *claim) Withdraw() {
	if c.registered {
		c.registered = false
		_, _ = c.Target.Step(&word.Deregister)
	}
}
