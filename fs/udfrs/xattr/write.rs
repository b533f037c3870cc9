// SPDX-License-Identifier: GPL-2.0

//! Setting and removing xattrs, and copying them to a commit.

use super::{naming, NewStream, Streams, Xattrs, TOO_BIG};
use crate::{
    alloc::Frees,
    commit::Commit,
    dir::{first_content, Directory, Found, Link, Newcomer},
    format::{
        address::{BlockAddress, FileBlock},
        entry::{file_type, flag},
        error::{Error, ErrorKind, Result},
        extent::LongAd,
        fid::Fid,
        name::{Charset, Name, Utf8},
        xattr::{StreamName, VALUE_MAX},
        FromZeros,
    },
    host::{Box, Vec},
    inode::{Inode, Kind, NewInode},
    txn::Txn,
    volume::{Run, Volume},
};

const ABSENT: Error = Error::new(ErrorKind::NotFound, "no such xattr");

/// The blocks that a new stream directory with one stream can take, besides the stream's data.
const FIRST_STREAM_BLOCKS: usize = 4;

/// An extended attribute, as programs know it.
#[derive(Clone, Copy, Debug)]
pub struct Xattr<'a> {
    /// Its name, with the namespace.
    pub name: &'a [u8],
    /// Its value.
    pub value: &'a [u8],
}

/// What has to be true of an xattr before it is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    /// It may exist or not.
    Anything,
    /// It must not exist.
    Absent,
    /// It must exist.
    Present,
}

/// The xattrs that a new file is to have, with the means to free the file if it cannot get them.
pub(crate) struct Initial<'a> {
    xattrs: &'a [Xattr<'a>],
    frees: Frees,
}

impl<'a> Initial<'a> {
    pub(crate) fn plan(txn: &mut Txn<'_>, xattrs: &'a [Xattr<'a>]) -> Result<Self> {
        // Twice, which also covers the file's own blocks.
        let runs = xattrs
            .iter()
            .map(|xattr| 2 * most_runs(txn, xattr.value))
            .sum();
        let frees = txn.allocator.reserve_frees(runs)?;
        Ok(Self { xattrs, frees })
    }
}

/// A stream that is about to lose its name.
struct Outgoing {
    address: BlockAddress,
    size: u64,
    runs: Vec<Run>,
}

/// An xattr that is being set.
struct Incoming<'a> {
    charset: &'a dyn Charset,
    stream: &'a StreamName,
    recorded_name: Vec<u8>,
    value: &'a [u8],
    expect: Expect,
}

/// Turns the name of a stream into the form that is recorded, or refuses it.
#[inline(never)]
fn encode_name(stream: &StreamName, charset: &dyn Charset) -> Result<Vec<u8>> {
    Ok(Vec::copy_of(&Name::encode_file_name(
        &stream.name,
        charset,
    )?)?)
}

/// The most runs that have to be freed if setting an xattr to `value` fails.
fn most_runs(txn: &Txn<'_>, value: &[u8]) -> usize {
    FIRST_STREAM_BLOCKS + txn.volume.medium.block_size.blocks(value.len() as u64) as usize
}

/// Points the entry of `owner` at a stream directory or at none, which changes its link count.
fn set_stream_directory(owner: &mut Inode, pointer: LongAd) {
    let names = owner.names();
    let entry = owner.entry_mut();
    entry.fields.stream_directory = pointer;
    // Some systems set this flag on owners too (DCN-5152).
    entry.change_flags(flag::STREAM, 0);
    entry.fields.object_size = entry.size().into();
    owner.set_names(names);
}

/// Brings the object size of `owner` up to date, after its streams have `lost` and `gained` bytes.
fn resize_object(owner: &mut Inode, lost: u64, gained: u64) {
    let size = owner.size();
    let object = &mut owner.entry_mut().fields.object_size;
    object.set((object.get().saturating_sub(lost).max(size)).saturating_add(gained));
}

/// Makes a stream or a stream directory, which repeats what its `owner` says of itself.
#[inline(never)]
fn create_for(
    txn: &mut Txn<'_>,
    owner: &Inode,
    kind: Kind,
    content: Vec<u8>,
) -> Result<Box<Inode>> {
    let attributes = owner.attributes();
    let new = NewInode {
        kind,
        mode: attributes.mode & 0o777,
        uid: attributes.uid,
        gid: attributes.gid,
        now: txn.volume.medium.device.now(),
        unique_id: attributes.unique_id,
    };
    Inode::create(txn, &new, content)
}

/// Makes a stream with room for `value`. A failure changes nothing.
fn create_stream(txn: &mut Txn<'_>, owner: &Inode, value: &[u8]) -> Result<Box<Inode>> {
    let mut frees = txn.allocator.reserve_frees(most_runs(txn, value))?;
    let mut stream = create_for(txn, owner, Kind::Regular, Vec::new())?;
    stream.entry_mut().change_flags(0, flag::STREAM);
    stream.set_names(1);
    make_room_for(txn, &mut stream, value).inspect_err(|_| stream.discard(txn, &mut frees))?;
    Ok(stream)
}

fn make_room_for(txn: &mut Txn<'_>, stream: &mut Inode, value: &[u8]) -> Result {
    let size = value.len() as u64;
    if stream.fits_entry(size) {
        return stream.set_embedded(value);
    }
    stream.expand(txn)?;
    stream.entry_mut().set_size(size);
    let blocks = txn.volume.medium.block_size.blocks(size);
    (0..blocks).try_for_each(|block| stream.add_block(txn, FileBlock(block)))
}

impl Streams {
    /// Gives `owner` an empty stream directory.
    fn create(txn: &mut Txn<'_>, owner: &mut Inode) -> Result<Self> {
        owner.check_room_for_link()?;
        let content = first_content(txn.volume, owner)?;
        owner.widen(txn)?;
        // No FID leads to it, so its link count stays 0.
        let mut directory = Directory::new(|| create_for(txn, owner, Kind::Directory, content))?;
        directory.entry_mut().fields.base.icb.file_type = file_type::STREAM_DIRECTORY;
        set_stream_directory(owner, directory.icb(owner.unique_id()));
        Ok(Self::new(directory))
    }

    /// Lists the blocks of the stream that `found` names, if that is the xattr's to give up.
    fn outgoing(&mut self, volume: &Volume, found: &Found, metadata: bool) -> Result<Outgoing> {
        if found.fid.is(Fid::METADATA) != metadata {
            let cause = "a stream of another kind has the name";
            return Err(Error::new(ErrorKind::NotPermitted, cause));
        }
        let address = found.fid.icb.address();
        self.with_stream(volume, address, |stream| {
            stream.check_mutable()?;
            let (size, mut runs) = (stream.size(), Vec::new());
            if size > VALUE_MAX {
                return Err(TOO_BIG);
            }
            stream.own_blocks(volume, &mut |run| Ok(runs.push(run)?))?;
            Ok(Outgoing {
                address,
                size,
                runs,
            })
        })
    }

    fn free(&mut self, txn: &mut Txn<'_>, mut frees: Frees, old: &Outgoing) {
        if let Some(mut new) = self.new.remove(&old.address) {
            new.inode.release_reservation(txn);
        }
        for &run in old.runs.iter() {
            txn.allocator.free(&mut frees, run);
        }
    }

    fn put(&mut self, txn: &mut Txn<'_>, owner: &mut Inode, xattr: Incoming<'_>) -> Result {
        let (volume, stream) = (txn.volume, xattr.stream);
        let found = (self.directory).find(volume, naming(xattr.charset), &stream.name)?;
        let old = match (found.as_ref().filter(|found| !found.removed), xattr.expect) {
            (None, Expect::Present) => return Err(ABSENT),
            (None, _) => None,
            (Some(_), Expect::Absent) => {
                return Err(Error::new(ErrorKind::Exists, "the xattr exists"))
            }
            (Some(live), _) => Some(self.outgoing(volume, live, stream.metadata)?),
        };
        let hidden = found
            .as_ref()
            .map_or(0, |found| found.fid.characteristics & Fid::HIDDEN);
        self.directory.admit_change(txn)?;
        let (name, recorded) = (&stream.name, xattr.recorded_name);
        let destination =
            (self.directory).plan_name(txn, found, name, recorded, Newcomer::CanWait)?;
        let frees = (txn.allocator).reserve_frees(old.as_ref().map_or(0, |old| old.runs.len()))?;
        self.new.reserve(1)?;
        let value = Vec::copy_of(xattr.value)?;
        let inode = create_stream(txn, owner, &value)?;

        let link = Link {
            characteristics: hidden | if stream.metadata { Fid::METADATA } else { 0 },
            icb: inode.icb(owner.unique_id()),
        };
        self.directory.add(volume, destination, link);
        let size = value.len() as u64;
        resize_object(owner, old.as_ref().map_or(0, |old| old.size), size);
        let kept = self.new.insert(inode.address(), NewStream { inode, value });
        owner.expect_success(kept.map_err(Error::from));
        // Values wait in memory, so each of their blocks counts towards the backlog.
        txn.names
            .add(1 + volume.medium.block_size.blocks(size) as u32);
        if let Some(old) = &old {
            self.free(txn, frees, old);
        }
        Ok(())
    }

    /// Shows `end` the directory and each stream that is in memory, for the last time.
    fn dissolve(mut self, owner: &mut Inode, end: &mut dyn FnMut(&mut Inode)) {
        set_stream_directory(owner, LongAd::new_zeroed());
        while let Some(address) = self.new.ceiling(&BlockAddress::default()) {
            if let Some(mut new) = self.new.remove(&address) {
                end(&mut new.inode);
            }
        }
        end(&mut self.directory);
    }
}

impl NewStream {
    fn copy_to(&mut self, txn: &mut Txn<'_>, commit: &mut Commit) -> Result {
        if self.inode.is_dirty() && self.inode.embedded().is_none() {
            let parts = self.value.chunks(txn.volume.medium.block_size.length());
            for (part, index) in parts.zip(0..) {
                (self.inode).copy_block_to(txn, commit, FileBlock(index), part)?;
            }
        }
        self.inode.copy_to(txn, commit)
    }
}

impl Xattrs {
    /// The streams, once it is certain that they are this file's alone.
    fn own_streams(&mut self, volume: &Volume, owner: &Inode) -> Result<Option<&mut Streams>> {
        owner.check_mutable()?;
        if !volume.has_streams() {
            return Err(Error::new(ErrorKind::Unsupported, "streams need UDF 2.00"));
        }
        let Some(streams) = self.streams(volume, owner)? else {
            return Ok(None);
        };
        let (_, parent) = streams.directory.parent(volume)?;
        if parent != owner.address() {
            let cause = "the stream directory is another file's";
            return Err(Error::corrupt(cause).at(owner.address()));
        }
        Ok(Some(streams))
    }

    /// Gives `owner` an xattr, or a new value for one. Its times are the caller's to change.
    pub(crate) fn set(
        &mut self,
        txn: &mut Txn<'_>,
        owner: &mut Inode,
        charset: &dyn Charset,
        xattr: Xattr<'_>,
        expect: Expect,
    ) -> Result {
        let stream = StreamName::changeable(xattr.name)?;
        let incoming = Incoming {
            charset,
            stream: &stream,
            recorded_name: encode_name(&stream, charset)?,
            value: xattr.value,
            expect,
        };
        if xattr.value.len() as u64 > VALUE_MAX {
            return Err(TOO_BIG);
        }
        if let Some(streams) = self.own_streams(txn.volume, owner)? {
            owner.admit(txn)?;
            // Even a plan that is dropped makes the stream directory dirty.
            owner.mark_dirty();
            return streams.put(txn, owner, incoming);
        }
        if expect == Expect::Present {
            return Err(ABSENT);
        }
        owner.admit(txn)?;
        let mut frees = txn.allocator.reserve_frees(FIRST_STREAM_BLOCKS)?;
        let result = (self.0.insert(Streams::create(txn, owner)?)).put(txn, owner, incoming);
        result.inspect_err(|_| self.discard(txn, owner, &mut frees))
    }

    /// Gives a file that has just been made its first xattrs, or else frees it.
    pub(crate) fn set_initial(
        &mut self,
        txn: &mut Txn<'_>,
        owner: &mut Inode,
        mut initial: Initial<'_>,
    ) -> Result {
        for &xattr in initial.xattrs {
            if let Err(error) = self.set(txn, owner, &Utf8, xattr, Expect::Anything) {
                self.discard(txn, owner, &mut initial.frees);
                owner.discard(txn, &mut initial.frees);
                return Err(error);
            }
        }
        Ok(())
    }

    /// Takes the xattr called `name` from `owner`. That needs no free space.
    pub(crate) fn remove(
        &mut self,
        txn: &mut Txn<'_>,
        owner: &mut Inode,
        charset: &dyn Charset,
        name: &[u8],
    ) -> Result {
        let (volume, stream) = (txn.volume, StreamName::changeable(name)?);
        let streams = self.own_streams(volume, owner)?.ok_or(ABSENT)?;
        let found = (streams.directory).find(volume, naming(charset), &stream.name)?;
        let found = found
            .filter(|found| !found.removed && found.fid.is(Fid::METADATA) == stream.metadata)
            .ok_or(ABSENT)?;
        let mut old = streams.outgoing(volume, &found, stream.metadata)?;
        let is_last = streams.directory.count(volume, naming(charset))? == 1;
        if is_last {
            (streams.directory).own_blocks(volume, &mut |run| Ok(old.runs.push(run)?))?;
        }
        let frees = txn.allocator.reserve_frees(old.runs.len())?;
        streams.directory.admit_change(txn)?;
        owner.admit(txn)?;

        owner.mark_dirty();
        if !is_last {
            let fid = streams.directory.plan_change(volume, found)?;
            streams.directory.remove(txn, fid);
        }
        streams.free(txn, frees, &old);
        resize_object(owner, old.size, 0);
        if is_last {
            self.forget(txn, owner);
        }
        txn.names.add(1);
        Ok(())
    }

    /// Frees the streams of `owner`, all of which a failed change has made.
    fn discard(&mut self, txn: &mut Txn<'_>, owner: &mut Inode, frees: &mut Frees) {
        if let Some(streams) = self.0.take() {
            streams.dissolve(owner, &mut |inode| inode.discard(txn, frees));
        }
    }

    /// Parts `owner` from its streams, whose blocks have been freed.
    pub(crate) fn forget(&mut self, txn: &mut Txn<'_>, owner: &mut Inode) {
        if let Some(streams) = self.0.take() {
            streams.dissolve(owner, &mut |inode| inode.release_reservation(txn));
        }
    }

    /// Adds the changes of the streams to `commit`. After a failure, it goes on where it was.
    pub(crate) fn copy_to(&mut self, txn: &mut Txn<'_>, commit: &mut Commit) -> Result {
        let Some(streams) = &mut self.0 else {
            return Ok(());
        };
        let mut from = BlockAddress::default();
        while let Some(address) = streams.new.ceiling(&from) {
            if let Some(new) = streams.new.get_mut(&address) {
                commit.atomically(|commit| new.copy_to(txn, commit))?;
            }
            from = address + 1;
        }
        streams.directory.copy_to(txn, commit)
    }

    /// Takes note that the commit that had the owner has been written.
    pub(crate) fn end_commit(&mut self) {
        let Some(streams) = &mut self.0 else {
            return;
        };
        streams.directory.end_commit();
        let mut from = BlockAddress::default();
        while let Some(address) = streams.new.ceiling(&from) {
            if (streams.new.get(&address)).is_some_and(|new| !new.inode.is_dirty()) {
                streams.new.delete(&address);
            }
            from = address + 1;
        }
    }
}
