package doctor_test

import (
	"context"
	"fmt"
	"log"

	"github.com/seglock/seglock/doctor"
)

// A health check.
func ExampleFile_Inspect() {
	ctx := context.Background()
	f, err := doctor.Open(ctx, "../fixtures/maps/long-long.cm3")
	if err != nil {
		log.Fatal(err)
	}
	defer f.Close()

	report, err := f.Inspect(ctx, doctor.DefaultObservation)
	if err != nil {
		log.Fatal(err)
	}
	for _, lock := range report.Locks {
		if lock.Stuck {
			log.Printf("%q: %q", lock.Name, lock.Verdict)
		}
	}
	fmt.Println("stuck:", report.Stuck)
	// Output: stuck: false
}
