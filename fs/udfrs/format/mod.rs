// SPDX-License-Identifier: GPL-2.0

//! The structures that ECMA-167 and OSTA UDF put on a disc, and the rules for each one alone.
//!
//! Fields are named as in the specifications. A reference such as 4/14.9 is to ECMA-167, and
//! one such as UDF 2.3.6 is to UDF 2.60.

#![forbid(unsafe_code)]

/// Declares a structure with its on-disc layout, and checks its size at build time.
macro_rules! on_disc {
    ($($(#[$doc:meta])* $name:ident[$size:literal] { $($field:ident: $type:ty,)* })*) => {$(
        $(#[$doc])*
        #[derive(
            Clone,
            Copy,
            zerocopy_derive::FromBytes,
            zerocopy_derive::Immutable,
            zerocopy_derive::IntoBytes,
            zerocopy_derive::KnownLayout,
            zerocopy_derive::Unaligned,
        )]
        #[repr(C)]
        #[allow(missing_docs)]
        pub struct $name {
            $(pub $field: $type,)*
        }

        const _: () = assert!(size_of::<$name>() == $size);
    )*};
}

pub mod address;
pub mod attribute;
pub mod chain;
pub mod command;
pub mod descriptor;
pub mod entry;
pub mod error;
pub mod extent;
pub mod fid;
pub mod id_mapping;
pub mod ident;
pub mod integrity;
pub mod label;
pub mod name;
pub mod note;
pub mod partition;
pub mod revision;
pub mod space;
pub mod symlink;
pub mod tag;
pub mod time;
pub mod vat;
pub mod xattr;

use error::{Error, Result};
pub use zerocopy::{
    byteorder::little_endian::{U16, U32, U64},
    FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout,
};

const OVERRUN: Error = Error::corrupt("structure overruns its block");

/// The `length` bytes at `offset`.
pub fn slice(bytes: &[u8], offset: usize, length: usize) -> Result<&[u8]> {
    let rest = bytes.get(offset..).ok_or(OVERRUN)?;
    rest.get(..length).ok_or(OVERRUN)
}

/// Views the bytes at `offset` as a `T`.
pub fn view<T: FromBytes + Immutable + KnownLayout>(bytes: &[u8], offset: usize) -> Result<&T> {
    T::ref_from_bytes(slice(bytes, offset, size_of::<T>())?).map_err(|_| OVERRUN)
}

/// Views the bytes at `offset` as a `T` that can be changed.
pub fn view_mut<T: FromBytes + IntoBytes + KnownLayout>(
    bytes: &mut [u8],
    offset: usize,
) -> Result<&mut T> {
    let rest = bytes.get_mut(offset..).ok_or(OVERRUN)?;
    Ok(T::mut_from_prefix(rest).map_err(|_| OVERRUN)?.0)
}

/// Copies `value` to `offset`, and returns the offset that follows it.
pub fn put<T: IntoBytes + Immutable + ?Sized>(
    bytes: &mut [u8],
    offset: usize,
    value: &T,
) -> Result<usize> {
    let rest = bytes.get_mut(offset..).ok_or(OVERRUN)?;
    value.write_to_prefix(rest).map_err(|_| OVERRUN)?;
    Ok(offset + size_of_val(value))
}
