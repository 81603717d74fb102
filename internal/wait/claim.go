package wait

import "github.com/seglock/seglock/internal/word"

// A Target is a word, or a table's lock that keeps notes around its word.
type Target interface {
	Load() uint64
	Step(*word.Op) (bool, error)
}

// A Claim is a caller's wish for a transition, and its entry in the wait count.
type Claim struct {
	Target     Target
	Op         *word.Op
	registered bool
}

// Try makes one attempt. Success gives up the registration in the same CAS.
func (c *Claim) Try() (bool, error) {
	if !c.registered {
		return c.Target.Step(c.Op)
	}
	ok, err := c.Target.Step(c.Op.Registered)
	c.registered = !ok
	return ok, err
}

// Register turns new readers and updaters away, if the claim is a writer's.
func (c *Claim) Register() error {
	if c.registered || c.Op.Registered == nil {
		return nil
	}
	var err error
	c.registered, err = c.Target.Step(&word.Register)
	return err
}

// Withdraw undoes Register. That can fail only if the word was reset or
// overwritten, and then there is nothing left to undo.
func (c *Claim) Withdraw() {
	if c.registered {
		c.registered = false
		_, _ = c.Target.Step(&word.Deregister)
	}
}
