// SPDX-License-Identifier: GPL-2.0

//! Making other programs wait for an image until it has all changes.
//!
//! The unmount of an image returns before the server hears of it, so a copy that is made next would
//! lack the last commit. A lease holds up every `open` of the image, and tells us with `SIGIO`.

#![allow(unsafe_code)]

use nix::{errno::Errno, libc};
use std::{ffi::c_int, fs::File, os::fd::AsRawFd, process};

/// The lease on an image.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lease {
    Wanted,
    Held,
    /// The file is no image of this user's, or its file system has no leases.
    Impossible,
}

fn control(image: &File, command: c_int, value: c_int) -> nix::Result<c_int> {
    // SAFETY: The descriptor is open, and the commands below take a number.
    Errno::result(unsafe { libc::fcntl(image.as_raw_fd(), command, value) })
}

impl Lease {
    /// Takes it, unless another program has the image open.
    pub fn take(&mut self, image: &File) {
        if *self == Self::Wanted {
            // Otherwise the signal would be for this thread alone.
            let taken = control(image, libc::F_SETOWN, process::id() as c_int)
                .and_then(|_| control(image, libc::F_SETLEASE, libc::F_WRLCK));
            *self = match taken {
                Ok(_) => Self::Held,
                Err(Errno::EAGAIN) => Self::Wanted,
                Err(_) => Self::Impossible,
            };
        }
    }

    /// Lets those who wait go on.
    pub fn give_up(&mut self, image: &File) {
        if *self == Self::Held {
            // It fails only if the kernel has taken it away already.
            let _ = control(image, libc::F_SETLEASE, libc::F_UNLCK);
            *self = Self::Wanted;
        }
    }
}
