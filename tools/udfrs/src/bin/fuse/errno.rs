// SPDX-License-Identifier: GPL-2.0

//! The errnos that programs get, which are the module's.

use fuser::Errno;
use udfrs_core::{
    engine::Failure,
    format::error::{Error, ErrorKind},
};

/// Why a request has failed. Any cause that deserves it has been logged.
#[derive(Clone, Copy, PartialEq)]
pub struct Refusal(pub Errno);

pub type Answer<T = ()> = Result<T, Refusal>;

impl From<Errno> for Refusal {
    fn from(errno: Errno) -> Self {
        Self(errno)
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        failure.0.into()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(match error.kind {
            ErrorKind::Corrupt => Errno::from_i32(nix::libc::EUCLEAN),
            ErrorKind::Io | ErrorKind::CommitFirst | ErrorKind::ReadFirst => Errno::EIO,
            ErrorKind::Invalid => Errno::EINVAL,
            ErrorKind::Unsupported => Errno::EOPNOTSUPP,
            ErrorKind::Stale => Errno::ESTALE,
            ErrorKind::NoMemory => Errno::ENOMEM,
            ErrorKind::Interrupted => Errno::EINTR,
            ErrorKind::ReadOnly => Errno::EROFS,
            ErrorKind::NotPermitted => Errno::EPERM,
            ErrorKind::NoSpace => Errno::ENOSPC,
            ErrorKind::TooBig => Errno::EFBIG,
            ErrorKind::NameTooLong => Errno::ENAMETOOLONG,
            ErrorKind::Exists => Errno::EEXIST,
            ErrorKind::NotFound => Errno::ENOENT,
            ErrorKind::NotEmpty => Errno::ENOTEMPTY,
            ErrorKind::TooManyLinks => Errno::EMLINK,
        })
    }
}
