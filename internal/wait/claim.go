package wait

import (
	"time"

	"github.com/seglock/seglock/internal/word"
)

// A Target is a word, or a table's lock that keeps notes around its word.
type Target interface {
	Step(*word.Op) (bool, error)
}

// A Claim is a caller's wish for a transition, and its entry in the wait count.
type Claim struct {
	Word   *word.Word // to look at
	Target Target     // to change
	Op     *word.Op

	registered          bool
	now, began, knockAt time.Duration // on the clock
	missed              time.Duration // when it last saw the word admit it, and was too late
	leanAt              time.Duration // into the wait

	leaning  bool // it knocks without a break
	crowded  bool // the word has been wanted without pause of late
	snatched bool // it was won from a holder that did not give way
}

func (c *Claim) op() *word.Op {
	if c.registered {
		return c.Op.Registered
	}
	return c.Op
}

// Try makes one attempt. Success gives up the registration in the same CAS.
func (c *Claim) Try() (bool, error) {
	ok, err := c.Target.Step(c.op())
	c.registered = c.registered && !ok
	return ok, err
}

// Register turns new readers and updaters away, if the claim is a writer's.
func (c *Claim) Register() error {
	if c.Op.Grant != word.Write {
		return nil
	}
	return c.register()
}

func (c *Claim) register() (err error) {
	if !c.registered {
		c.registered, err = c.Target.Step(&word.Register)
	}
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
