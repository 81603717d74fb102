package compat

import (
	"encoding/binary"
	"math/bits"

	"github.com/cespare/xxhash/v2"
)

// hash returns the hash that places a key, which is XXH64 but for one case.
func (l *layout) hash(key []byte) uint64 {
	if l.signedIntegerKeys && len(key) == 4 {
		return signedIntegerHash(int32(binary.LittleEndian.Uint32(key)))
	}
	return xxhash.Sum64(key)
}

// signedIntegerHash is XXH64 of four bytes as Chronicle computed it for Integer keys
// before 3.13, extending their sign.
func signedIntegerHash(key int32) uint64 {
	const prime1, prime2, prime3, prime5 = 0x9e3779b185ebca87, 0xc2b2ae3d27d4eb4f, 0x165667b19e3779f9, 0x27d4eb2f165667c5
	h := bits.RotateLeft64((prime5+4)^uint64(key)*prime1, 23)*prime2 + prime3
	h = (h ^ h>>33) * prime2
	h = (h ^ h>>29) * prime3
	return h ^ h>>32
}

func (l *layout) segmentOf(hash uint64) int {
	if l.splitModulus != 0 {
		return int(uint32(hash) &^ (1 << 31) % l.splitModulus)
	}
	return int(uint32(hash) & l.splitMask)
}

// checksum mixes the hashes of key and tail as CityHash does two words.
func (e *entry) checksum(keyHash uint64) uint32 {
	sum := keyHash
	if len(e.tail) > 0 {
		const k = 0x9ae16a3b2f90404f
		factor := k + 2*uint64(len(e.key))
		scramble := func(x uint64) uint64 { return x*factor ^ x*factor>>47 }
		first, last := keyHash+k, xxhash.Sum64(e.tail)
		u := bits.RotateLeft64(last, -37)*factor + first
		v := (bits.RotateLeft64(first, -25) + last) * factor
		sum = scramble(v^scramble(u^v)) * factor
	}
	return uint32(sum ^ sum>>32)
}
