package mapped

import (
	"cmp"
	"encoding/binary"
	"errors"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// A POSIX access control list, as <linux/posix_acl_xattr.h> has it: a version, then
// entries in the order of their tags.
const (
	aclAttribute = "system.posix_acl_access"
	aclVersion   = 2

	aclOwner, aclUser, aclOwningGroup, aclGroup, aclMask, aclOther = 1, 2, 4, 8, 16, 32
)

type aclEntry struct {
	Tag, Perm uint16
	ID        uint32
}

// copyACL gives everybody the rights on to that they have on from, whoever owns to.
func copyACL(to, from *os.File, want access) error {
	got, err := accessOf(to)
	if err != nil {
		return err
	}
	entries, err := readACL(from, want)
	if err != nil {
		return err
	}
	mask, other := uint16(7), uint16(want.perm&7)
	if i := slices.IndexFunc(entries, func(e aclEntry) bool { return e.Tag == aclMask }); i >= 0 {
		mask, entries = entries[i].Perm, slices.Delete(entries, i, i+1)
	}
	var list []aclEntry
	for _, e := range entries {
		if e.Tag != aclOwner && e.Tag != aclOther {
			e.Perm &= mask
		}
		switch {
		case e.Tag == aclOwner:
			if e.Perm |= 6; got.uid != want.uid {
				list = append(list, aclEntry{aclUser, e.Perm, want.uid})
			}
		case e.Tag == aclOwningGroup && got.gid != want.gid:
			list, e.Perm = append(list, aclEntry{aclGroup, e.Perm, want.gid}), other
		case e.Tag == aclUser && e.ID == want.uid: // the owner's own entry overrules it
			continue
		}
		list = append(list, e)
	}
	if len(list) > 3 { // more than a mode can say
		list = append(list, aclEntry{Tag: aclMask, Perm: 6})
	}
	slices.SortStableFunc(list, func(a, b aclEntry) int { return cmp.Or(cmp.Compare(a.Tag, b.Tag), cmp.Compare(a.ID, b.ID)) })
	value, err := binary.Append(binary.LittleEndian.AppendUint32(nil, aclVersion), binary.LittleEndian, list)
	if err != nil {
		return err
	}
	return unix.Fsetxattr(int(to.Fd()), aclAttribute, value, 0)
}

func readACL(f *os.File, a access) ([]aclEntry, error) {
	value := make([]byte, 64<<10) // the most that an attribute can have
	n, err := unix.Fgetxattr(int(f.Fd()), aclAttribute, value)
	if errors.Is(err, unix.ENODATA) || err == nil && n < 4 {
		p := uint16(a.perm)
		return []aclEntry{{Tag: aclOwner, Perm: p >> 6}, {Tag: aclOwningGroup, Perm: p >> 3 & 7}, {Tag: aclOther, Perm: p & 7}}, nil
	} else if err != nil {
		return nil, err
	}
	entries := make([]aclEntry, (n-4)/binary.Size(aclEntry{}))
	_, err = binary.Decode(value[4:n], binary.LittleEndian, entries)
	return entries, err
}
