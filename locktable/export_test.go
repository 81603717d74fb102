package locktable

import "github.com/seglock/seglock/internal/testkit/proctest"

// AddRole lets the tests of the public API have children too.
func AddRole(name string, role proctest.Role) { roles[name] = role }
