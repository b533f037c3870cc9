// SPDX-License-Identifier: GPL-2.0

//! Which named stream holds which of the host's extended attributes.

use super::error::{Error, ErrorKind, Result};
use crate::host::Vec;

/// The most bytes in the name of an xattr.
pub const NAME_MAX: usize = 255;
/// The most bytes in its value.
pub const VALUE_MAX: u64 = 65_536;

const USER: &[u8] = b"user.";
const PRIVATE_NAMESPACES: [&[u8]; 2] = [b"trusted.", b"security."];
const ACLS: [&[u8]; 2] = [b"system.posix_acl_access", b"system.posix_acl_default"];

/// The prefix of the private streams of any version of udfrs, and the prefix that this version
/// uses.
const ANY_PRIVATE: &[u8] = b"*Linux.";
const PRIVATE: &[u8] = b"*Linux.1.";

/// The prefix of the stream names that UDF reserves, and the reserved names that programs may write
/// (UDF 3.3.8).
const RESERVED: &[u8] = b"*UDF";
const RESERVED_FOR_PROGRAMS: [&[u8]; 2] = [b"*UDF Macintosh Resource Fork", b"*UDF OS/2 EA"];

fn is_private(xattr: &[u8]) -> bool {
    ACLS.contains(&xattr)
        || PRIVATE_NAMESPACES
            .iter()
            .any(|space| xattr.len() > space.len() && xattr.starts_with(space))
}

/// The stream that holds an xattr.
pub struct StreamName {
    /// Its name, in the host's encoding.
    pub name: Vec<u8>,
    /// Whether its directory entry has the metadata bit.
    pub metadata: bool,
}

impl StreamName {
    /// Finds the stream for `xattr`, unless no stream may hold it.
    pub fn of(xattr: &[u8]) -> Result<Option<Self>> {
        let (prefix, rest) = match xattr.strip_prefix(USER) {
            Some(rest) if !rest.starts_with(ANY_PRIVATE) => (&[][..], rest),
            None if is_private(xattr) => (PRIVATE, xattr),
            _ => return Ok(None),
        };
        let mut name = Vec::copy_of(prefix)?;
        name.extend_from_slice(rest)?;
        let metadata = !prefix.is_empty();
        Ok(Some(Self { name, metadata }))
    }

    /// Like [`StreamName::of`], for a stream that is to be changed.
    pub fn changeable(xattr: &[u8]) -> Result<Self> {
        let allowed = |stream: &Self| {
            !stream.name.starts_with(RESERVED) || RESERVED_FOR_PROGRAMS.contains(&&*stream.name)
        };
        let reserved = Error::new(ErrorKind::NotPermitted, "the stream's name is reserved");
        Self::of(xattr)?.filter(allowed).ok_or(reserved)
    }
}

/// The name of the xattr that the stream called `stream` holds, in two parts. One that would be
/// too long is cut to [`NAME_MAX`] bytes.
pub fn xattr_in(stream: &[u8], metadata: bool) -> Option<[&[u8]; 2]> {
    let [space, rest] = match stream.strip_prefix(PRIVATE) {
        Some(xattr) if metadata && is_private(xattr) => [&[][..], xattr],
        _ if metadata || stream.starts_with(ANY_PRIVATE) => return None,
        _ => [USER, stream],
    };
    Some([space, &rest[..rest.len().min(NAME_MAX - space.len())]])
}
