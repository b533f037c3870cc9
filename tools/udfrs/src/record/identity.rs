// SPDX-License-Identifier: GPL-2.0

//! Labels and identifiers, and the descriptor that is little else.

use udfrs_core::format::{
    descriptor::FileSet,
    error::{Error, ErrorKind, Result},
    ident::{known, CharSpec, EntityId},
    integrity::Summary,
    name::{Name, Utf8},
    revision::UDF_2_50,
    time::Timestamp,
    FromZeros,
};

/// The only character set of UDF (UDF 2.1.2).
pub fn charset() -> CharSpec {
    const NAME: &[u8] = b"OSTA Compressed Unicode";
    let mut charset = CharSpec::new_zeroed();
    charset.information[..NAME.len()].copy_from_slice(NAME);
    charset
}

/// The domain of a volume, with these write protection flags.
pub fn domain(revision: u16, protection: u8) -> EntityId {
    let [low, high] = revision.to_le_bytes();
    EntityId::new(known::DOMAIN, [low, high, protection, 0, 0, 0, 0, 0])
}

/// A dstring field with as much of `text` as fits.
pub fn shortened<const N: usize>(text: &str) -> Result<[u8; N]> {
    let mut field = [0; N];
    Name::encode(text.as_bytes(), &Utf8)?.fill_dstring(&mut field);
    Ok(field)
}

/// A dstring field with all of `text`.
pub fn dstring<const N: usize>(text: &str) -> Result<[u8; N]> {
    let mut field = [0; N];
    if Name::encode(text.as_bytes(), &Utf8)?.fill_dstring(&mut field) {
        Ok(field)
    } else {
        Err(Error::new(ErrorKind::NameTooLong, "too long for its field"))
    }
}

/// The revisions of a new volume, without counts.
pub fn summary(revision: u16) -> Summary {
    Summary {
        minimum_read: revision.min(UDF_2_50).into(),
        minimum_write: revision.into(),
        maximum_write: revision.into(),
        ..Summary::new_zeroed()
    }
}

/// A file set descriptor that has yet to be told where the files are.
pub fn file_set(
    now: Timestamp,
    label: [u8; 128],
    identifier: [u8; 32],
    domain: EntityId,
) -> FileSet {
    FileSet {
        recorded: now,
        interchange_level: 3.into(),
        maximum_interchange_level: 3.into(),
        charset_list: 1.into(),
        maximum_charset_list: 1.into(),
        label_charset: charset(),
        label,
        charset: charset(),
        identifier,
        domain,
        ..FileSet::new_zeroed()
    }
}
