package wait

import "errors"

// Holding runs fn and then release, even if fn panics, and returns both errors.
func Holding(fn, release func() error) (err error) {
	defer func() {
		if failed := release(); failed != nil {
			err = errors.Join(err, failed)
		}
	}()
	return fn()
}
