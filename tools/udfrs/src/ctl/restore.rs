// SPDX-License-Identifier: GPL-2.0

//! Giving an extracted file its owner, xattrs, ACLs, mode and times.

use super::browse::{Browser, Found};
use crate::{acl, text::escape};
use anyhow::{anyhow, Result};
use rustix::{
    fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags},
    io::Errno,
};
use std::os::fd::{AsRawFd, BorrowedFd};
use udfrs_core::{
    format::{error::ErrorKind, name::Utf8, time::Time},
    inode::{Attributes, Kind},
};

const USER: &[u8] = b"user.";

/// What is kept of the files, besides their data.
#[derive(Clone, Copy)]
pub struct Keep {
    /// Owners, setuid and setgid bits, device nodes, and the xattrs that only root can set.
    pub privileged: bool,
    /// Xattrs, ACLs and other streams.
    pub xattrs: bool,
}

/// A file that has been extracted to.
#[derive(Clone, Copy)]
pub(crate) enum Target<'a> {
    /// A regular file or directory that has just been made.
    Open(BorrowedFd<'a>),
    /// Any other new file. It is held with `O_PATH`, so most calls reach it only through /proc.
    Special(BorrowedFd<'a>),
    /// A directory that was there before. Nothing that it has is changed.
    Old(BorrowedFd<'a>),
}

fn in_proc(file: BorrowedFd<'_>) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

impl Target<'_> {
    fn set_xattr(self, name: &[u8], value: &[u8]) -> rustix::io::Result<()> {
        match self {
            Self::Open(file) => fs::fsetxattr(file, name, value, XattrFlags::empty()),
            Self::Special(file) => fs::setxattr(in_proc(file), name, value, XattrFlags::empty()),
            Self::Old(file) => fs::fsetxattr(file, name, value, XattrFlags::CREATE),
        }
    }

    /// Removes an ACL inherited from the directory. Setting the mode would make its entries take
    /// effect.
    pub(crate) fn disinherit(self, name: &[u8]) -> rustix::io::Result<()> {
        let removed = match self {
            Self::Open(file) => fs::fremovexattr(file, name),
            Self::Special(file) => fs::removexattr(in_proc(file), name),
            Self::Old(_) => Ok(()),
        };
        match removed {
            Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(()),
            other => other,
        }
    }

    pub(super) fn set_owner(self, attributes: &Attributes) -> rustix::io::Result<()> {
        let uid = attributes.uid.map(Uid::from_raw);
        let gid = attributes.gid.map(Gid::from_raw);
        match self {
            Self::Open(file) => fs::fchown(file, uid, gid),
            Self::Special(file) => fs::chownat(file, "", uid, gid, AtFlags::EMPTY_PATH),
            Self::Old(_) => Ok(()),
        }
    }

    pub(crate) fn set_mode(self, mode: u16) -> rustix::io::Result<()> {
        let mode = Mode::from_raw_mode(mode.into());
        match self {
            Self::Open(file) => fs::fchmod(file, mode),
            Self::Special(file) => fs::chmod(in_proc(file), mode),
            Self::Old(_) => Ok(()),
        }
    }

    pub(super) fn set_times(self, attributes: &Attributes) -> rustix::io::Result<()> {
        let convert = |time: Time| Timespec {
            tv_sec: time.seconds,
            tv_nsec: time.nanoseconds.into(),
        };
        let times = Timestamps {
            last_access: convert(attributes.accessed),
            last_modification: convert(attributes.modified),
        };
        match self {
            Self::Open(file) => fs::futimens(file, &times),
            Self::Special(file) => fs::utimensat(fs::CWD, in_proc(file), &times, AtFlags::empty()),
            Self::Old(_) => Ok(()),
        }
    }
}

/// What is still to be done about a file once [`restore`] is through with it.
pub(super) struct Oversized {
    /// The xattrs that are too large for the target file system, or for Linux.
    pub(super) names: Vec<Vec<u8>>,
    /// The mode for copies of them, which have no ACL.
    pub(super) mode: u16,
}

struct Restoration<'a> {
    browser: &'a mut Browser,
    found: &'a mut Found,
    target: Target<'a>,
    keep: Keep,
    mode: u16,
    oversized: Oversized,
}

impl Restoration<'_> {
    fn left_out(&mut self, name: &[u8], cause: impl std::fmt::Display) {
        let error = anyhow!("{} is left out: {cause}", escape(name));
        self.browser.complain(&self.found.path, &error);
    }

    fn read(&mut self, name: &[u8]) -> udfrs_core::format::error::Result<Vec<u8>> {
        let value = self.found.node.xattr(&self.browser.volume, &Utf8, name)?;
        Ok(value.map_or(Vec::new(), |value| value.to_vec()))
    }

    /// Reports that the access ACL is lost, and goes on with a `mode` that is safe without it.
    fn lose_acl(&mut self, mode: u16, cause: impl std::fmt::Display) {
        let remark = if mode == self.mode {
            String::new()
        } else {
            format!("; the mode is narrowed to {mode:04o}")
        };
        self.left_out(acl::ACCESS, format_args!("{cause}{remark}"));
        self.mode = mode;
        self.oversized.mode = mode;
    }

    fn copy_access_acl(&mut self) {
        let mut value = match self.read(acl::ACCESS) {
            Ok(value) => value,
            Err(error) => return self.lose_acl(acl::owner_only(self.mode), error),
        };
        let narrowed = acl::narrowed(self.mode, &value);
        self.oversized.mode = narrowed;
        if !self.keep.xattrs {
            self.mode = narrowed;
            return;
        }
        acl::apply_mode(&mut value, self.mode);
        // Linux takes an empty value for no ACL, but as a stream it is a damaged one.
        let result = if value.is_empty() {
            Err(Errno::INVAL)
        } else {
            self.target.set_xattr(acl::ACCESS, &value)
        };
        match result {
            Ok(()) => (),
            Err(Errno::INVAL) => self.lose_acl(acl::owner_only(self.mode), "it is not valid here"),
            Err(error) => self.lose_acl(narrowed, error),
        }
    }

    /// Tells whether a directory that was there before has this xattr as it is on the volume.
    fn has_already(&mut self, name: &[u8]) -> bool {
        let (Target::Old(file), Ok(mut ours)) = (self.target, self.read(name)) else {
            return false;
        };
        if name == acl::ACCESS {
            acl::apply_mode(&mut ours, self.mode);
        }
        let mut theirs = vec![0; ours.len() + 1];
        fs::fgetxattr(file, name, &mut theirs[..]).is_ok_and(|length| theirs[..length] == ours)
    }

    fn copy_xattr(&mut self, name: Vec<u8>) {
        let is_user = name.starts_with(USER);
        if !is_user && name != acl::DEFAULT && !self.keep.privileged {
            return self.left_out(&name, "it is set only with --privileged");
        }
        let value = match self.read(&name) {
            Ok(value) => value,
            Err(error) if error.kind == ErrorKind::TooBig && is_user => {
                return self.oversized.names.push(name)
            }
            Err(error) => return self.left_out(&name, error),
        };
        if let Err(error) = self.target.set_xattr(&name, &value) {
            self.left_out(&name, error);
            // ext4, for one, has only a block for all the xattrs of a file.
            if is_user && matches!(error, Errno::TOOBIG | Errno::NOSPC | Errno::RANGE) {
                self.oversized.names.push(name);
            }
        }
    }

    fn copy_xattrs(&mut self) {
        let mut names = Vec::new();
        let mut note = |name: [&[u8]; 2]| names.push(name.concat());
        let listed = (self.found.node).list_xattrs(&self.browser.volume, &Utf8, &mut note);
        names.sort_unstable();
        names.dedup();
        if matches!(self.target, Target::Old(_)) {
            names.retain(|name| !self.has_already(name));
        }
        let has_acl = names.iter().any(|name| name == acl::ACCESS);
        if self.keep.xattrs {
            for name in names.into_iter().filter(|name| name != acl::ACCESS) {
                match self.target {
                    Target::Old(_) if name == acl::DEFAULT => self.left_out(&name, WAS_THERE),
                    _ => self.copy_xattr(name),
                }
            }
        }
        // The ACL comes last, as it may take away the right to set the others.
        match self.target {
            Target::Old(_) if has_acl && self.keep.xattrs => self.left_out(acl::ACCESS, WAS_THERE),
            Target::Old(_) => (),
            _ if has_acl => self.copy_access_acl(),
            // The xattrs could not be listed, so there may have been an ACL that restricts access.
            _ if listed.is_err() => {
                self.mode = acl::owner_only(self.mode);
                self.oversized.mode = self.mode;
            }
            _ => (),
        }
        if let Err(error) = listed {
            let error = anyhow!("xattrs and ACLs may be missing: {error}");
            self.browser.complain(&self.found.path, &error);
        }
    }
}

/// The xattrs of `found` that are too large for Linux, and so have become files in any extraction.
pub(super) fn oversized(browser: &Browser, found: &mut Found, mode: u16) -> Result<Oversized> {
    let (volume, mut names) = (&browser.volume, Vec::new());
    (found.node).list_xattrs(volume, &Utf8, &mut |name| names.push(name.concat()))?;
    names.sort_unstable();
    names.retain(|name| {
        let mut value = || found.node.xattr(volume, &Utf8, name);
        name.starts_with(USER) && value().is_err_and(|error| error.kind == ErrorKind::TooBig)
    });
    Ok(Oversized { names, mode })
}

const WAS_THERE: &str = "the directory was there before, and keeps its permissions";

/// Makes `target` like `found`, with the permissions `mode`. An xattr that fails is reported, and
/// does not stop the rest.
pub(super) fn restore(
    browser: &mut Browser,
    found: &mut Found,
    target: Target<'_>,
    mut mode: u16,
    keep: Keep,
) -> Result<Oversized> {
    let attributes = found.node.attributes();
    // A change of owner takes away capabilities and set-ID bits, so it comes first.
    if keep.privileged {
        target.set_owner(&attributes)?;
    } else {
        mode &= !((Mode::SUID | Mode::SGID).bits() as u16);
    }
    if attributes.kind != Kind::Symlink {
        target.disinherit(acl::ACCESS)?;
    }
    if attributes.kind == Kind::Directory {
        target.disinherit(acl::DEFAULT)?;
    }
    let names = Vec::new();
    let mut restoration = Restoration {
        browser,
        found,
        target,
        keep,
        mode,
        oversized: Oversized { names, mode },
    };
    restoration.copy_xattrs();
    if attributes.kind != Kind::Symlink {
        target.set_mode(restoration.mode)?;
    }
    target.set_times(&attributes)?;
    Ok(restoration.oversized)
}
