package engine

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
)

// The side table of a struct has a list of its fields in the rest of the header's page,
// which only a holder of the opening lock uses. A length and a checksum come before the
// list. It only grows, and those two are written last.
const (
	fieldsAt   = 256
	fieldsRoom = groupsAt - fieldsAt - 8
)

// checkFields returns the list as it is to be, or nil if it stays.
func (op *opener) checkFields(t *Table) ([]byte, error) {
	if op.CheckFields == nil {
		return nil, nil
	}
	page := make([]byte, groupsAt-fieldsAt)
	if t.version.Load() != 1 && !op.NewData {
		if _, err := op.table.OS().ReadAt(page, fieldsAt); err != nil {
			return nil, err
		}
	}
	n, sum := binary.LittleEndian.Uint32(page), binary.LittleEndian.Uint32(page[4:])
	if n > fieldsRoom || crc32.ChecksumIEEE(page[8:][:n]) != sum {
		return nil, fmt.Errorf("%w: its list of the struct's fields is overwritten", ErrDamaged)
	}
	more, err := op.CheckFields(page[8:][:n], fieldsRoom-int(n))
	if len(more) == 0 {
		return nil, err
	}
	return append(page[8:][:n], more...), err
}

func (op *opener) recordFields(list []byte) error {
	if list == nil {
		return nil
	}
	if _, err := op.table.OS().WriteAt(list, fieldsAt+8); err != nil {
		return err
	}
	_, err := op.table.OS().WriteAt(binary.LittleEndian.AppendUint64(nil, uint64(len(list))|uint64(crc32.ChecksumIEEE(list))<<32), fieldsAt)
	return err
}
