// Package copied has the mistake that go vet must report.
package copied

import "github.com/seglock/seglock/rwulock"

func Copy(l *rwulock.Lock) rwulock.Lock { return *l }
