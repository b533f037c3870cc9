// SPDX-License-Identifier: GPL-2.0

//! The owner, mode, times, xattrs and ACLs of a file.

use crate::{
    errno::{Answer, Refusal},
    server::Server,
};
use fuser::{Errno, FileAttr, FileType, INodeNo, SetAttr, TimeOrNow, XattrFlags};
use rustix::mount::MountFlags;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use udfrs::{acl, store};
use udfrs_core::{
    engine::{
        attributes::{record_times, XattrChange},
        node::nlink,
        options::Settings,
        platform::File as _,
    },
    format::{error::Error, time::Time},
    inode::{Kind, Update},
    mount::{File, Mount},
    xattr::Expect,
};

/// What Linux shows for a file without an owner.
const OVERFLOW_ID: u32 = 65534;
const SET_GID: u16 = 0o2000;
const DAY: i64 = 24 * 60 * 60;

/// The owner and mode of an inode, which mount options may have made differ from what is recorded.
#[derive(Clone, Copy)]
pub struct Shown {
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
}

impl Shown {
    pub fn of(file: &File, settings: &Settings) -> Self {
        let recorded = file.with_node(|_, node| node.attributes());
        Self {
            mode: settings.permissions(&recorded),
            uid: settings.uid.forced.or(recorded.uid).unwrap_or(OVERFLOW_ID),
            gid: settings.gid.forced.or(recorded.gid).unwrap_or(OVERFLOW_ID),
        }
    }

    /// The group that a directory hands down to new files.
    pub fn inherited_group(&self) -> Option<u32> {
        (self.mode & SET_GID != 0).then_some(self.gid)
    }
}

fn system_time(time: Time) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = if time.seconds < 0 {
        UNIX_EPOCH - seconds
    } else {
        UNIX_EPOCH + seconds
    };
    whole + Duration::from_nanos(time.nanoseconds.into())
}

fn udf_time(time: TimeOrNow, now: Time) -> Time {
    const BILLION: i128 = 1_000_000_000;
    let TimeOrNow::SpecificTime(time) = time else {
        return now;
    };
    let since = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Time {
        seconds: since.div_euclid(BILLION) as i64,
        nanoseconds: since.rem_euclid(BILLION) as u32,
    }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Regular => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::BlockDevice(..) => FileType::BlockDevice,
        Kind::CharacterDevice(..) => FileType::CharDevice,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
    }
}

pub fn link_target(mount: &Mount, file: &File) -> Answer<Vec<u8>> {
    let target = file.read_node(|volume, node| node.link_target(volume, mount.naming.charset))?;
    Ok(target.to_vec())
}

/// What `stat` shows for `file`.
pub fn describe(mount: &Mount, file: &File, ino: INodeNo, shown: Shown) -> Answer<FileAttr> {
    let (recorded, nlink, is_embedded) =
        file.with_node(|_, node| (node.attributes(), nlink(node), node.embedded().is_some()));
    let (size, rdev) = match recorded.kind {
        Kind::Regular => (file.size(), 0),
        Kind::Symlink => (link_target(mount, file)?.len() as u64, 0),
        Kind::BlockDevice(major, minor) | Kind::CharacterDevice(major, minor) => {
            (recorded.size, rustix::fs::makedev(major, minor) as u32)
        }
        _ => (recorded.size, 0),
    };
    // Embedded data may still be only in the page cache. With no blocks it would pass for a hole.
    let blocks = recorded.blocks.max((is_embedded && size != 0).into());
    Ok(FileAttr {
        ino,
        size,
        blocks: mount.volume().medium.block_size.bytes(blocks) / 512,
        atime: system_time(recorded.accessed),
        mtime: system_time(recorded.modified),
        ctime: system_time(recorded.changed),
        crtime: system_time(recorded.created),
        kind: file_type(recorded.kind),
        perm: shown.mode,
        nlink,
        uid: shown.uid,
        gid: shown.gid,
        rdev,
        blksize: 4096,
        flags: 0,
    })
}

/// Turns the errno of a call on files into that of the same failure on xattrs.
fn for_xattr(error: Error) -> Refusal {
    Refusal(match Refusal::from(error).0 {
        Errno::ENOENT => Errno::ENODATA,
        Errno::EFBIG => Errno::E2BIG,
        Errno::ENAMETOOLONG => Errno::ERANGE,
        other => other,
    })
}

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

impl Server {
    pub fn setattr(&mut self, number: INodeNo, changes: &SetAttr) -> Answer<FileAttr> {
        let (file, settings) = (self.file(number)?, self.options.core.settings);
        let (kind, is_immutable) = file.with_node(|_, node| (node.kind(), node.is_immutable()));
        if is_immutable || kind == Kind::Regular && settings.forbids_owner(changes.uid, changes.gid)
        {
            return Err(Errno::EPERM.into());
        }
        if let Some(size) = changes.size {
            file.truncate(size)?;
        }
        let (now, mode) = (store::now(), changes.mode.map(|mode| mode.bits()));
        let modified = changes.mtime.or(changes.size.map(|_| TimeOrNow::Now));
        file.update(&Update {
            mode,
            uid: changes.uid.map(|id| settings.uid.recorded(id)),
            gid: changes.gid.map(|id| settings.gid.recorded(id)),
            accessed: changes.atime.map(|time| udf_time(time, now)),
            modified: modified.map(|time| udf_time(time, now)),
            changed: Some(now),
        })?;
        let shown = self.shown(number)?;
        *shown = Shown {
            mode: mode.unwrap_or(shown.mode),
            uid: changes.uid.unwrap_or(shown.uid),
            gid: changes.gid.unwrap_or(shown.gid),
        };
        self.sync_if(MountFlags::SYNCHRONOUS);
        self.getattr(number)
    }

    /// Sets the access time of `file` as the VFS would, which leaves that to FUSE servers.
    pub fn note_access(&self, file: &File) {
        let (flags, now) = (self.options.flags, store::now());
        let old = file.with_node(|_, node| node.attributes());
        let is_exempt = flags.contains(MountFlags::NOATIME)
            || flags.contains(MountFlags::NODIRATIME) && old.kind == Kind::Directory
            || file.is_deleted();
        let is_due = flags.contains(MountFlags::STRICTATIME)
            || old.accessed <= old.modified.max(old.changed)
            || now.seconds - old.accessed.seconds >= DAY;
        if is_due && !is_exempt {
            let accessed = Some(now);
            record_times(file, &|| Update {
                accessed,
                ..Update::default()
            });
        }
    }

    fn check_xattr_name(&self, name: &[u8]) -> Answer {
        let spaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
        let is_known = is_acl(name) || spaces.iter().any(|space| name.starts_with(space));
        if !is_known || !self.mount.volume().has_streams() {
            return Err(Errno::EOPNOTSUPP.into());
        }
        Ok(())
    }

    /// Reads an xattr as it is recorded. Those of a deleted file may be anyone's blocks by now.
    pub fn recorded_xattr(&self, file: &File, name: &[u8]) -> Answer<Option<Vec<u8>>> {
        if file.is_deleted() {
            return Ok(None);
        }
        let charset = self.mount.naming.charset;
        let value = file.read_node(|volume, node| node.xattr(volume, charset, name));
        let value = value.map_err(for_xattr)?.map(|value| value.to_vec());
        if is_acl(name) && value.as_ref().is_some_and(|value| !acl::is_valid(value)) {
            let damage = Error::corrupt("a stream holds no valid ACL").at(file.address());
            self.mount.volume().medium.device.warn(&damage);
            return Err(damage.into());
        }
        Ok(value)
    }

    pub fn getxattr(&mut self, number: INodeNo, name: &[u8]) -> Answer<Vec<u8>> {
        self.check_xattr_name(name)?;
        let value = self.recorded_xattr(&self.file(number)?, name);
        if name != acl::ACCESS {
            return Ok(value?.ok_or(Errno::ENODATA)?);
        }
        // An ACL that cannot be read grants nothing. Any other errno would shut out root too.
        let mut value = value.or(Err(Errno::EACCES))?.ok_or(Errno::ENODATA)?;
        acl::apply_mode(&mut value, self.shown(number)?.mode);
        Ok(value)
    }

    /// Lists the xattrs that the caller could read, each with a NUL after it.
    pub fn listxattr(&self, number: INodeNo, is_root: bool) -> Answer<Vec<u8>> {
        let (file, mut list) = (self.file(number)?, Vec::new());
        if file.is_deleted() || !self.mount.volume().has_streams() {
            return Ok(list);
        }
        let listed = file.read_node(|volume, node| {
            let has_user = matches!(node.kind(), Kind::Regular | Kind::Directory | Kind::Socket);
            node.list_xattrs(volume, self.mount.naming.charset, &mut |parts| {
                let name = parts.concat();
                let is_hidden = name.starts_with(b"user.") && !has_user
                    || name.starts_with(b"trusted.") && !is_root;
                if !is_hidden {
                    list.extend(name.iter().chain(&[0]));
                }
            })
        });
        listed.map_err(for_xattr)?;
        Ok(list)
    }

    /// Sets an xattr, or removes it if there is no `value`. An access ACL sets the mode too.
    pub fn setxattr(
        &mut self,
        number: INodeNo,
        name: &[u8],
        value: Option<(&[u8], XattrFlags)>,
        kills_set_gid: bool,
    ) -> Answer {
        self.check_xattr_name(name)?;
        let (file, old) = (self.file(number)?, self.shown(number)?.mode);
        let (mut mode, kept) = (old, if kills_set_gid { !SET_GID } else { !0 });
        let change = match value {
            None if is_acl(name) => XattrChange::Clear,
            None => XattrChange::Remove,
            Some((value, _)) if name == acl::ACCESS => {
                mode = acl::mode_with(value, old) & kept;
                if acl::says_more_than_a_mode(value) {
                    XattrChange::Set(value, Expect::Anything)
                } else {
                    XattrChange::Clear
                }
            }
            Some((value, XattrFlags::XATTR_CREATE)) => XattrChange::Set(value, Expect::Absent),
            Some((value, XattrFlags::XATTR_REPLACE)) => XattrChange::Set(value, Expect::Present),
            Some((value, flags)) if flags.is_empty() => XattrChange::Set(value, Expect::Anything),
            Some(_) => return Err(Errno::EINVAL.into()),
        };
        // A mode that only a mount option imposes must not be recorded.
        (file.change_xattr(name, change, (mode != old).then_some(mode))).map_err(for_xattr)?;
        self.shown(number)?.mode = mode;
        self.sync_if(MountFlags::SYNCHRONOUS);
        Ok(())
    }
}
