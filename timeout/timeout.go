// Package timeout decides how long a wait for a lock may go on.
//
// Every wait ends when its context does. A [Limit], passed to a lock's With
// method, can end it sooner. With neither a limit nor a deadline it ends after
// [Default]. A wait that ends leaves the lock with its holder.
package timeout

import (
	"time"

	"github.com/seglock/seglock/internal/budget"
)

// Default is 60 seconds, as long as Chronicle waits for a segment.
const Default = budget.Default

// A Limit bounds a wait. The zero Limit is the context's deadline if it has one,
// and otherwise [Default].
type Limit budget.Limit

// After limits a wait to d of monotonic time. A pause of the process or its VM,
// however long, counts as one second; for a point in real time use a context's
// deadline. One attempt is made even if d is zero or less.
func After(d time.Duration) Limit { return Limit(budget.After(d)) }

// Attempts limits a wait to n attempts, however long they take. One attempt is
// made even if n is zero or less.
func Attempts(n int) Limit { return Limit(budget.Attempts(n)) }
