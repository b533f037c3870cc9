// SPDX-License-Identifier: GPL-2.0

//! The kernel's requests, and the forms of their replies.

use crate::{
    attributes::link_target,
    errno::{Answer, Refusal},
    names::Wanted,
    server::Server,
    service::Service,
};
use fuser::*;
use rustix::fs::{major, minor};
use std::{
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::Path,
    time::{Duration, UNIX_EPOCH},
};
use udfrs_core::{
    engine::resize::Fallocate,
    format::time::Time,
    inode::{Kind, LARGEST_FILE},
};

/// How long the kernel may keep what it is told.
const LIFE: Duration = Duration::from_secs(u32::MAX as u64);
/// A number is not used again while the kernel knows it.
const GENERATION: Generation = Generation(0);
/// The longest name that can be recorded whatever its characters, if they take a byte each.
const MAX_NAME_LEN: u32 = 254;
const LONGEST_WRITE: u32 = 1 << 20;

/// What stands for a name that a directory lacks, so that the kernel can remember that.
const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

/// The file system, as `fuser` wants it.
pub struct Requests(pub Service);

/// Replies with the errno of a failure, or else as the last argument says.
macro_rules! reply {
    ($reply:ident, $answer:expr) => {
        reply!($reply, $answer, () => $reply.ok())
    };
    ($reply:ident, $answer:expr, $value:pat => $send:expr) => {
        match $answer {
            Ok($value) => $send,
            Err(Refusal(errno)) => $reply.error(errno),
        }
    };
}

fn reply_entry(reply: ReplyEntry, answer: Answer<FileAttr>) {
    reply!(reply, answer, found => reply.entry(&LIFE, &found, GENERATION));
}

fn reply_created(reply: ReplyCreate, answer: Answer<FileAttr>) {
    let flags = FopenFlags::FOPEN_KEEP_CACHE;
    reply!(reply, answer, made => reply.created(&LIFE, &made, GENERATION, FileHandle(0), flags));
}

fn reply_xattr(reply: ReplyXattr, room: u32, answer: Answer<Vec<u8>>) {
    reply!(reply, answer, value => match room {
        0 => reply.size(value.len() as u32),
        _ if value.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    });
}

impl Requests {
    fn ask<T: Send>(&self, work: impl FnOnce(&mut Server) -> Answer<T> + Send) -> Answer<T> {
        self.0.with(work)
    }

    fn make(
        &self,
        (parent, name): (INodeNo, Option<&OsStr>),
        kind: Kind,
        [mode, umask]: [Mode; 2],
        owner: Owner,
        target: &[u8],
    ) -> Answer<FileAttr> {
        let wanted = Wanted {
            kind,
            mode,
            umask,
            owner,
            target,
        };
        self.ask(|server| server.create(parent, name.map(OsStr::as_bytes), wanted))
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HAS_SYNCFS;
        let has_streams = self.0.with(|server| server.mount.volume().has_streams());
        wanted.set(InitFlags::FUSE_POSIX_ACL, has_streams);
        // Each of these fails only for a value that it does not get.
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_max_write(LONGEST_WRITE);
        let _ = config.set_time_granularity(Duration::from_nanos(Time::GRANULARITY.into()));
        // A write that runs out of room has to be able to say how far it has come.
        config.remove_capabilities(InitFlags::FUSE_ASYNC_DIO);
        Ok(())
    }

    fn destroy(&self) {
        self.0.with(Server::close);
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.ask(|server| server.lookup(parent, name.as_bytes()));
        reply_entry(reply, found.map(|found| found.unwrap_or(ABSENT)));
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.0.with(|server| server.forget(ino, lookups));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply!(reply, self.ask(|server| server.getattr(ino)), now => reply.attr(&LIFE, &now));
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        reply!(reply, self.ask(|server| server.getattr(ino)), now => {
            reply.statx(&LIFE, &StatxAttr { btime: Some(now.crtime), ..now.into() })
        });
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        changes: SetAttr,
        _: Option<FileHandle>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let changed = self.ask(|server| server.setattr(ino, &changes));
        reply!(reply, changed, now => reply.attr(&LIFE, &now));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let target = self.ask(|server| link_target(&server.mount, &server.file(ino)?));
        reply!(reply, target, target => reply.data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        kind: FileType,
        mode: Mode,
        umask: Mode,
        rdev: u32,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let (major, minor) = (major(rdev.into()), minor(rdev.into()));
        let kind = match kind {
            FileType::RegularFile => Kind::Regular,
            FileType::BlockDevice => Kind::BlockDevice(major, minor),
            FileType::CharDevice => Kind::CharacterDevice(major, minor),
            FileType::NamedPipe => Kind::Fifo,
            FileType::Socket => Kind::Socket,
            FileType::Directory | FileType::Symlink => return reply.error(Errno::EINVAL),
        };
        reply_entry(
            reply,
            self.make((parent, Some(name)), kind, [mode, umask], owner, &[]),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let place = (parent, Some(name));
        reply_entry(
            reply,
            self.make(place, Kind::Directory, [mode, umask], owner, &[]),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let (place, target) = ((parent, Some(name)), target.as_os_str().as_bytes());
        let modes = [Mode::from_bits_truncate(0o777), Mode::empty()];
        reply_entry(reply, self.make(place, Kind::Symlink, modes, owner, target));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        _: OpenFlags,
        _: bool,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyCreate,
    ) {
        let place = (parent, Some(name));
        reply_created(
            reply,
            self.make(place, Kind::Regular, [mode, umask], owner, &[]),
        );
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: Mode,
        umask: Mode,
        _: OpenFlags,
        _: bool,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyCreate,
    ) {
        reply_created(
            reply,
            self.make((parent, None), Kind::Regular, [mode, umask], owner, &[]),
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        reply_entry(
            reply,
            self.ask(|server| server.link(ino, parent, name.as_bytes())),
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply!(
            reply,
            self.ask(|server| server.unlink(parent, name.as_bytes()))
        );
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, parent, name, reply);
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (old, new) = ((from, old.as_bytes()), (to, new.as_bytes()));
        reply!(reply, self.ask(|server| server.rename(old, new, flags)));
    }

    // There is nothing to keep for an open file. Told so, the kernel stops asking.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let data = self.ask(|server| {
            let file = server.file(ino)?;
            server.note_access(&file);
            Ok(file.read(offset..offset + u64::from(size))?)
        });
        reply!(reply, data, data => reply.data(&data));
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let written = self.ask(|server| {
            let room = LARGEST_FILE.checked_sub(offset).filter(|&room| room != 0);
            let length = room.ok_or(Errno::EFBIG)?.min(data.len() as u64);
            let (file, data) = (server.file(ino)?, &data[..length as usize]);
            // The kernel would not notice that only a part of a mapped page has been taken.
            if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
                return Ok(file.write_all(offset, data).map(|()| data.len())?);
            }
            Ok(file.write_quickly(offset, data)?)
        });
        reply!(reply, written, length => reply.written(length as u32));
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        flags: FallocateFlags,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.difference(FallocateFlags::FALLOC_FL_KEEP_SIZE) {
            FallocateFlags::FALLOC_FL_PUNCH_HOLE => Fallocate::Punch,
            FallocateFlags::FALLOC_FL_ZERO_RANGE => Fallocate::Zero,
            rest if rest.is_empty() => Fallocate::Allocate,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let keeps_size = flags.contains(FallocateFlags::FALLOC_FL_KEEP_SIZE);
        let done = self.ask(|server| {
            (server.file(ino)?).fallocate(mode, offset..offset + length, keeps_size)?;
            server.sync_if(rustix::mount::MountFlags::SYNCHRONOUS);
            Ok(())
        });
        reply!(reply, done);
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        whence: Whence,
        reply: ReplyLseek,
    ) {
        let found = self.ask(|server| {
            let found = server.file(ino)?.seek(offset, whence == Whence::Hole)?;
            Ok(found.ok_or(Errno::ENXIO)?)
        });
        reply!(reply, found, offset => reply.offset(offset));
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply!(reply, self.ask(|server| Ok(server.file(ino)?.sync()?)));
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        // Most kernels pass no sync(2) on, so "sync DIR" has to do that for the mount point.
        let synced = self.ask(|server| match ino {
            INodeNo::ROOT => Ok(server.mount.sync()?),
            _ => Ok(server.file(ino)?.sync_directory()?),
        });
        reply!(reply, synced);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        reply!(reply, self.ask(|server| server.sync()));
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.ask(|server| {
            server.list(ino, offset, false, &mut |entry| {
                reply.add(
                    entry.number,
                    entry.next,
                    entry.kind,
                    OsStr::from_bytes(entry.name),
                )
            })
        });
        reply!(reply, listed);
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.ask(|server| {
            server.list(ino, offset, true, &mut |entry| {
                let name = OsStr::from_bytes(entry.name);
                match &entry.attributes {
                    Some(found) => reply.add(entry.next, name, &LIFE, found, GENERATION),
                    None => reply.add_without_attr(entry.number, entry.next, entry.kind, name),
                }
            })
        });
        reply!(reply, listed);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let figures = self.ask(|server| {
            let size = server.mount.volume().medium.block_size.get();
            Ok((server.usage()?, size))
        });
        reply!(reply, figures, (usage, size) => {
            // Every file takes a block for its entry.
            let (blocks, free, files) = (usage.blocks, usage.free, usage.names + usage.free);
            reply.statfs(blocks, free, usage.available, files, free, size, MAX_NAME_LEN, size)
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        reply_xattr(
            reply,
            room,
            self.ask(|server| server.getxattr(ino, name.as_bytes())),
        );
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let is_root = request.uid() == Some(0);
        reply_xattr(
            reply,
            room,
            self.ask(|server| server.listxattr(ino, is_root)),
        );
    }

    fn setxattr(
        &self,
        _: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
        _: u32,
        kills_set_gid: bool,
        reply: ReplyEmpty,
    ) {
        let (name, value) = (name.as_bytes(), Some((value, flags)));
        reply!(
            reply,
            self.ask(|server| server.setxattr(ino, name, value, kills_set_gid))
        );
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply!(
            reply,
            self.ask(|server| server.setxattr(ino, name.as_bytes(), None, false))
        );
    }
}
