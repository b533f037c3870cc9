// SPDX-License-Identifier: GPL-2.0

//! Turning the core's errors into errnos and log lines.

use crate::{
    engine::Failure,
    format::error::{self, ErrorKind},
};
use core::fmt::Arguments;
use kernel::{
    prelude::*,
    str::CString,
    sync::atomic::{Atomic, Relaxed},
};
use kernel_fs::{
    errno::{EFSCORRUPTED, ENAMETOOLONG, ENOTEMPTY, EOPNOTSUPP, ESTALE},
    ratelimit::RateLimit,
};

/// Returns the errno that programs get for `error`.
pub(super) fn errno(error: &error::Error) -> Error {
    match error.kind {
        ErrorKind::Corrupt => EFSCORRUPTED,
        ErrorKind::Io | ErrorKind::CommitFirst | ErrorKind::ReadFirst => EIO,
        ErrorKind::Invalid => EINVAL,
        ErrorKind::Unsupported => EOPNOTSUPP,
        ErrorKind::Stale => ESTALE,
        ErrorKind::NoMemory => ENOMEM,
        ErrorKind::Interrupted => EINTR,
        ErrorKind::ReadOnly => EROFS,
        ErrorKind::NotPermitted => EPERM,
        ErrorKind::NoSpace => ENOSPC,
        ErrorKind::TooBig => EFBIG,
        ErrorKind::NameTooLong => ENAMETOOLONG,
        ErrorKind::Exists => EEXIST,
        ErrorKind::NotFound => ENOENT,
        ErrorKind::NotEmpty => ENOTEMPTY,
        ErrorKind::TooManyLinks => EMLINK,
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        errno(&failure.0)
    }
}

/// Puts an errno of the page cache in the engine's terms. Its cause has been logged already.
pub(super) fn failure(cause: Error) -> Failure {
    use ErrorKind::*;
    let known = [
        Corrupt,
        Invalid,
        Unsupported,
        Stale,
        NoMemory,
        Interrupted,
        ReadOnly,
        NotPermitted,
        NoSpace,
        TooBig,
    ];
    let as_error = |kind| error::Error::new(kind, "the page cache has failed");
    let kind = known
        .into_iter()
        .find(|&kind| errno(&as_error(kind)) == cause);
    Failure(as_error(kind.unwrap_or(Io)))
}

/// The kernel log, as one mount uses it. Each has its own rate limit, so none can drown another.
#[pin_data]
pub(super) struct Log {
    device: CString,
    count: Atomic<u64>,
    #[pin]
    limit: RateLimit,
}

impl Log {
    pub(super) fn new(device: &CStr) -> Result<Pin<KBox<Self>>> {
        let device = CString::try_from(device)?;
        let log = pin_init!(Self {
            device,
            count: Atomic::new(0),
            limit <- RateLimit::new(c"udfrs"),
        });
        KBox::pin_init(log, GFP_KERNEL)
    }

    /// The lines so far, with those that the rate limit has dropped.
    pub(super) fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// Logs a line, unless there have been too many.
    pub(super) fn warn(&self, message: Arguments<'_>) {
        self.count.add(1, Relaxed);
        if self.limit.allow() {
            pr_warn!("{}: {}\n", &*self.device, message);
        }
    }

    /// Logs a line that reports no problem.
    pub(super) fn inform(&self, message: Arguments<'_>) {
        pr_info!("{}: {}\n", &*self.device, message);
    }

    /// Logs a line that a mount prints only once, and that must not be lost.
    pub(super) fn alert(&self, message: Arguments<'_>) {
        self.count.add(1, Relaxed);
        pr_err!("{}: {}\n", &*self.device, message);
    }

    /// Returns the errno of `error`, and logs it if the fault is the volume's and not the caller's.
    pub(super) fn report(&self, error: error::Error) -> Error {
        if error.deserves_log() {
            self.warn(format_args!("{error}"));
        }
        errno(&error)
    }
}
