//go:build !(386 || amd64 || arm64 || arm.7 || loong64 || mips64le || ppc64le || riscv64)

package atom

// The word is little-endian, and Go emulates 64-bit atomics on the remaining
// 32-bit targets with locks that other processes cannot see.
var _ = seglock_needs_a_little_endian_CPU_with_64_bit_atomics
