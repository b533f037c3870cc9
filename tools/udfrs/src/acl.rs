// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs, in the form of Linux's xattrs.

/// The xattr that says who may use a file.
pub const ACCESS: &[u8] = b"system.posix_acl_access";
/// The xattr that a directory hands down to new files.
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
/// An entry has a tag and permissions of 16 bits each, and an ID.
const ENTRY_SIZE: usize = 8;

const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

/// The tag and permissions of each entry, unless `value` is no ACL.
fn entries(value: &[u8]) -> Option<Vec<(u16, u16)>> {
    let body = value.strip_prefix(&HEADER)?;
    let field = |entry: &[u8], at: usize| u16::from_le_bytes([entry[at], entry[at + 1]]);
    let entries = body.chunks_exact(ENTRY_SIZE);
    let is_whole = entries.remainder().is_empty();
    is_whole.then(|| entries.map(|e| (field(e, 0), field(e, 2))).collect())
}

/// Makes the entries of an access ACL that mirror the mode agree with `mode`. On a volume they may
/// not, since chmod leaves the stream alone.
pub fn apply_mode(value: &mut [u8], mode: u16) {
    let entries = entries(value).unwrap_or_default();
    let has_mask = entries.iter().any(|&(tag, _)| tag == MASK);
    for (index, (tag, _)) in entries.into_iter().enumerate() {
        let shift = match tag {
            OWNER => 6,
            MASK => 3,
            GROUP if !has_mask => 3,
            OTHER => 0,
            _ => continue,
        };
        let permissions = (mode >> shift) & 7;
        let at = HEADER.len() + index * ENTRY_SIZE + 2;
        value[at..at + 2].copy_from_slice(&permissions.to_le_bytes());
    }
}

/// Tells whether Linux would take `value` as an ACL.
pub fn is_valid(value: &[u8]) -> bool {
    let Some(entries) = entries(value) else {
        return false;
    };
    let count = |wanted| entries.iter().filter(|&&(tag, _)| tag == wanted).count();
    let (named, masks) = (count(NAMED_USER) + count(NAMED_GROUP), count(MASK));
    entries.is_empty()
        || [OWNER, GROUP, OTHER].map(count) == [1; 3]
            && (named.min(1)..=1).contains(&masks)
            && entries.len() == 3 + named + masks
            && entries.is_sorted_by_key(|&(tag, _)| tag)
            && entries.iter().all(|&(_, permissions)| permissions <= 7)
}

/// Tells whether the valid ACL `value` has entries besides those that mirror a mode.
pub fn says_more_than_a_mode(value: &[u8]) -> bool {
    value.len() > HEADER.len() + 3 * ENTRY_SIZE
}

/// `mode`, with the permissions that the valid access ACL `value` stands for.
pub fn mode_with(value: &[u8], mode: u16) -> u16 {
    // The mask follows the group, and takes its place.
    (entries(value).unwrap_or_default().into_iter()).fold(mode, |mode, (tag, permissions)| {
        let shift = match tag {
            OWNER => 6,
            GROUP | MASK => 3,
            OTHER => 0,
            _ => return mode,
        };
        (mode & !(7 << shift)) | (permissions << shift)
    })
}

/// The mode and the access ACL of a file that is made with `mode` under the valid ACL `default`.
pub fn inherit(default: &[u8], mode: u16) -> (u16, Option<Vec<u8>>) {
    let (mode, mut access) = (mode & mode_with(default, mode), default.to_vec());
    apply_mode(&mut access, mode);
    (mode, says_more_than_a_mode(default).then_some(access))
}

/// The mode for a file whose access ACL cannot be read.
pub fn owner_only(mode: u16) -> u16 {
    mode & !0o077
}

/// The mode that by itself lets nobody do more than `mode` does with the access ACL `value`.
pub fn narrowed(mode: u16, value: &[u8]) -> u16 {
    let Some(entries) = entries(value) else {
        return owner_only(mode);
    };
    let has_mask = entries.iter().any(|&(tag, _)| tag == MASK);
    let mask = (mode >> 3) & 7;
    let (mut group, mut other) = (mask, mode & 7);
    // Whoever the ACL names will count as one of the group, or of the others.
    for (tag, permissions) in entries {
        match tag {
            GROUP if has_mask => group &= permissions,
            NAMED_USER => {
                group &= permissions;
                other &= permissions & mask;
            }
            NAMED_GROUP => other &= permissions & mask,
            _ => (),
        }
    }
    owner_only(mode) | (group << 3) | other
}
