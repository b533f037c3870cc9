// SPDX-License-Identifier: GPL-2.0

//! Setting and removing xattrs, which are named streams (UDF 3.3.5.1).
//!
//! A value is never overwritten. It gets a stream of its own, which a commit writes before the one
//! block that gives it the name. The stream directory comes with the first stream and goes with the
//! last, each time through one write of the owner's entry.

use super::{
    commit::Commit,
    edit::Existing,
    namespace::{Destination, NewFile},
    Writer,
};
use crate::{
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
    volume::{
        node::{Kind, Node},
        space::Run,
        streams::{naming, FreshStream, Streams, TOO_BIG},
        Volume,
    },
};

const ABSENT: Error = Error::new(ErrorKind::NotFound, "no such xattr");

/// The blocks that a new stream directory with one stream can take, besides the stream's data.
const FIRST_STREAM_BLOCKS: usize = 4;

/// An extended attribute of the host.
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

/// A stream that is about to lose its name.
struct Outgoing {
    address: BlockAddress,
    size: u64,
    runs: Vec<Run>,
}

/// Turns the name of a stream into the form that is recorded, or refuses it.
#[inline(never)]
fn encode_name(stream: &StreamName, charset: &dyn Charset) -> Result<Vec<u8>> {
    Ok(Vec::copy_of(&Name::encode_file_name(
        &stream.name,
        charset,
    )?)?)
}

impl Streams {
    /// Lists the blocks of the stream that `entry` names, if that is the xattr's to give up.
    fn outgoing(&mut self, volume: &Volume, entry: &Existing, metadata: bool) -> Result<Outgoing> {
        if entry.fid.is(Fid::METADATA) != metadata {
            let cause = "a stream of another kind has the name";
            return Err(Error::new(ErrorKind::NotPermitted, cause));
        }
        let address = entry.fid.icb.address();
        self.with_stream(volume, address, |stream| {
            stream.check_mutable()?;
            let (size, mut runs) = (stream.entry.size(), Vec::new());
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

    /// Takes note that the commit that had the owner has been written.
    pub(super) fn settle(&mut self) {
        self.directory.settle();
        let mut from = BlockAddress::default();
        while let Some(address) = self.fresh.ceiling(&from) {
            if (self.fresh.get(&address)).is_some_and(|fresh| !fresh.node.changes.dirty) {
                self.fresh.remove(&address);
            }
            from = address + 1;
        }
    }
}

impl Node {
    /// The streams, once it is certain that they are this file's alone.
    fn own_streams(&mut self, volume: &Volume) -> Result<Option<&mut Streams>> {
        self.check_mutable()?;
        if !volume.has_streams() {
            let cause = "streams need UDF 2.00";
            return Err(Error::new(ErrorKind::Unsupported, cause));
        }
        let owner = self.address;
        let Some(streams) = self.streams(volume)? else {
            return Ok(None);
        };
        match streams.directory.parent(volume)? == owner {
            true => Ok(Some(streams)),
            false => Err(Error::corrupt("the stream directory is another file's").at(owner)),
        }
    }

    /// Points the entry at a stream directory or at none, which changes its link count.
    fn set_stream_directory(&mut self, pointer: LongAd) {
        let names = self.names();
        self.entry.fields.stream_directory = pointer;
        // Some systems set this flag on owners too (DCN-5152).
        self.entry.change_flags(flag::STREAM, 0);
        self.entry.fields.object_size = self.entry.size().into();
        self.set_names(names);
    }

    /// Brings the object size up to date, after streams have `lost` and `gained` bytes.
    fn resize_object(&mut self, lost: u64, gained: u64) {
        let size = self.entry.size();
        let object = &mut self.entry.fields.object_size;
        object.set((object.get().saturating_sub(lost).max(size)).saturating_add(gained));
    }
}

impl Writer<'_> {
    /// Gives `owner` an xattr, or a new value for one. Its times are the host's to change.
    pub fn set_xattr(
        &mut self,
        owner: &mut Node,
        charset: &dyn Charset,
        xattr: Xattr<'_>,
        expect: Expect,
    ) -> Result {
        let stream = StreamName::changeable(xattr.name)?;
        let recorded = encode_name(&stream, charset)?;
        if xattr.value.len() as u64 > VALUE_MAX {
            return Err(TOO_BIG);
        }
        let first = owner.own_streams(self.volume)?.is_none();
        if first && expect == Expect::Present {
            return Err(ABSENT);
        }
        self.admit(owner)?;
        if first {
            self.ledger.freed.reserve(self.most_runs(xattr))?;
            self.add_stream_directory(owner)?;
        }
        // Even a plan that is dropped leaves the stream directory for a commit to deal with.
        owner.changes.dirty = true;
        let mut streams = owner.streams.take().ok_or(ABSENT)?;
        let name = (&stream, recorded);
        let result = self.put_stream(owner, &mut streams, charset, name, xattr, expect);
        owner.streams = Some(streams);
        if first && result.is_err() {
            self.scrap_streams(owner)?;
        }
        result
    }

    /// The most runs that have to be freed if setting `xattr` fails.
    fn most_runs(&self, xattr: Xattr<'_>) -> usize {
        let size = self.volume.medium.block_size;
        FIRST_STREAM_BLOCKS + size.blocks(xattr.value.len() as u64) as usize
    }

    fn put_stream(
        &mut self,
        owner: &mut Node,
        streams: &mut Streams,
        charset: &dyn Charset,
        (stream, recorded): (&StreamName, Vec<u8>),
        xattr: Xattr<'_>,
        expect: Expect,
    ) -> Result {
        let volume = self.volume;
        let entry = (streams.directory).find(volume, naming(charset), &stream.name)?;
        let old = match (entry.as_ref().filter(|entry| !entry.removed), expect) {
            (None, Expect::Present) => return Err(ABSENT),
            (Some(_), Expect::Absent) => {
                return Err(Error::new(ErrorKind::Exists, "the xattr exists"))
            }
            (live, _) => live.map(|entry| streams.outgoing(volume, entry, stream.metadata)),
        };
        let old = old.transpose()?;
        let directory = &mut streams.directory;
        self.admit_names(directory)?;
        let (destination, hidden) = match entry {
            None => {
                let vacancy = self.plan_insert(directory, &stream.name, recorded)?;
                (Destination::Vacant(vacancy), 0)
            }
            Some(entry) => {
                self.check_replaceable(&entry)?;
                directory.plan_change(volume, &entry)?;
                let hidden = entry.fid.characteristics & Fid::HIDDEN;
                (Destination::Taken(entry), hidden)
            }
        };
        let old_runs = old.as_ref().map_or(0, |old| old.runs.len());
        self.ledger
            .freed
            .reserve(old_runs + self.most_runs(xattr))?;
        streams.fresh.reserve(1)?;
        let value = Vec::copy_of(xattr.value)?;
        let node = self.make_stream(owner, &value)?;

        let characteristics = hidden | if stream.metadata { Fid::METADATA } else { 0 };
        let icb = node.icb(volume, owner.entry.fields.end.unique_id.get());
        destination.occupy(&mut streams.directory, volume, (characteristics, icb))?;
        let size = value.len() as u64;
        owner.resize_object(old.as_ref().map_or(0, |old| old.size), size);
        (streams.fresh).insert(node.address, FreshStream { node, value })?;
        // Values wait in memory, so each of their blocks counts towards the backlog.
        self.ledger.names.count += 1 + volume.medium.block_size.blocks(size) as u32;
        old.map_or(Ok(()), |old| self.drop_stream(streams, &old))
    }

    /// Takes the xattr called `name` from `owner`. That needs no free space.
    pub fn remove_xattr(&mut self, owner: &mut Node, charset: &dyn Charset, name: &[u8]) -> Result {
        let (volume, stream) = (self.volume, StreamName::changeable(name)?);
        let streams = owner.own_streams(volume)?.ok_or(ABSENT)?;
        let entry = (streams.directory).find(volume, naming(charset), &stream.name)?;
        let entry = entry
            .filter(|entry| !entry.removed && entry.fid.is(Fid::METADATA) == stream.metadata)
            .ok_or(ABSENT)?;
        let mut old = streams.outgoing(volume, &entry, stream.metadata)?;
        let last = streams.directory.index(volume, naming(charset))?.live == 1;
        if last {
            (streams.directory).own_blocks(volume, &mut |run| Ok(old.runs.push(run)?))?;
        }
        self.ledger.freed.reserve(old.runs.len())?;
        self.admit_names(&mut streams.directory)?;
        self.admit(owner)?;

        owner.changes.dirty = true;
        let streams = owner.streams.as_mut().ok_or(ABSENT)?;
        if !last {
            streams.directory.plan_change(volume, &entry)?;
            (streams.directory).remove(volume, entry, self.ledger.policy.strict)?;
        }
        self.drop_stream(streams, &old)?;
        owner.resize_object(old.size, 0);
        if last {
            self.forget_streams(owner);
        }
        self.ledger.names.count += 1;
        Ok(())
    }

    /// Gives a file that has just been made its `xattrs`, or else frees it.
    pub(super) fn endow(&mut self, node: &mut Node, xattrs: &[Xattr<'_>]) -> Result {
        let result = xattrs
            .iter()
            .try_for_each(|&xattr| self.set_xattr(node, &Utf8, xattr, Expect::Anything));
        if result.is_err() {
            self.scrap_streams(node)?;
            self.scrap(node)?;
        }
        result
    }

    /// Reserves what [`Writer::endow`] needs to undo everything.
    pub(super) fn plan_endowment(&mut self, xattrs: &[Xattr<'_>]) -> Result {
        // Twice, which also covers the file's own blocks.
        let runs = xattrs.iter().map(|&xattr| 2 * self.most_runs(xattr)).sum();
        Ok(self.ledger.freed.reserve(runs)?)
    }

    /// Makes a stream or a stream directory, which repeats what its `owner` says of itself.
    #[inline(never)]
    fn make_for(&mut self, owner: &Node, kind: Kind, content: Vec<u8>) -> Result<Box<Node>> {
        let attributes = owner.attributes();
        let new = NewFile {
            kind,
            mode: attributes.mode & 0o777,
            uid: attributes.uid,
            gid: attributes.gid,
            now: self.volume.medium.device.now(),
            target: &[],
            xattrs: &[],
        };
        let mut node = self.make_unnumbered(&new, content)?;
        node.entry.fields.end.unique_id = attributes.unique_id.into();
        Ok(node)
    }

    fn add_stream_directory(&mut self, owner: &mut Node) -> Result {
        let volume = self.volume;
        owner.check_room_for_link()?;
        let (mut characteristics, icb) = owner.as_parent(volume);
        if !owner.is_directory() {
            characteristics &= !Fid::DIRECTORY;
        }
        let mut content = Vec::filled(Fid::SHORTEST, 0)?;
        // A commit fills in the location.
        Fid::encode(
            &mut content,
            characteristics,
            icb,
            &[],
            0,
            &volume.layout.sealer,
        )?;
        self.widen(owner)?;

        // No directory entry leads to it, so its link count stays 0.
        let mut directory = self.make_for(owner, Kind::Directory, content)?;
        directory.entry.fields.base.icb.file_type = file_type::STREAM_DIRECTORY;
        owner.set_stream_directory(directory.icb(volume, icb.unique_id.get().into()));
        owner.streams = Some(Streams::new(directory));
        Ok(())
    }

    fn make_stream(&mut self, owner: &Node, value: &[u8]) -> Result<Box<Node>> {
        let mut stream = self.make_for(owner, Kind::Regular, Vec::new())?;
        stream.entry.change_flags(0, flag::STREAM);
        stream.set_names(1);
        if let Err(error) = self.make_room_for(&mut stream, value) {
            self.scrap(&mut stream)?;
            return Err(error);
        }
        Ok(stream)
    }

    fn make_room_for(&mut self, stream: &mut Node, value: &[u8]) -> Result {
        if (stream.embedded_room(self.volume)).is_some_and(|room| value.len() <= room) {
            return stream.write_embedded(self.volume, value);
        }
        self.expand(stream)?;
        stream.entry.set_size(value.len() as u64);
        let blocks = self.volume.medium.block_size.blocks(value.len() as u64);
        (0..blocks).try_for_each(|block| self.add_block(stream, FileBlock(block)))
    }

    /// Frees `old`. Room in the ledger's list has been reserved.
    fn drop_stream(&mut self, streams: &mut Streams, old: &Outgoing) -> Result {
        if let Some(mut fresh) = streams.fresh.remove(&old.address) {
            self.release(&mut fresh.node);
        }
        old.runs.iter().try_for_each(|&run| self.ledger.free(run))
    }

    /// Gives back what was reserved for recording `node`, which never will be.
    fn release(&mut self, node: &mut Node) {
        node.changes.remapped = false;
        self.rebalance(node);
    }

    /// Frees a node that a failed change has made. Room in the ledger's list has been reserved.
    fn scrap(&mut self, node: &mut Node) -> Result {
        self.release(node);
        node.own_blocks(self.volume, &mut |run| self.ledger.free(run))
    }

    /// The same for the streams of `owner`, all of which that change has made.
    fn scrap_streams(&mut self, owner: &mut Node) -> Result {
        self.take_streams(owner, Self::scrap)
    }

    /// Parts `owner` from its streams, whose blocks have been freed.
    pub(super) fn forget_streams(&mut self, owner: &mut Node) {
        // Releasing cannot fail.
        let _ = self.take_streams(owner, |writer, node| {
            writer.release(node);
            Ok(())
        });
    }

    /// Parts `owner` from its streams, and shows `end` each node of them that is in memory.
    fn take_streams(
        &mut self,
        owner: &mut Node,
        end: fn(&mut Self, &mut Node) -> Result,
    ) -> Result {
        let Some(mut streams) = owner.streams.take() else {
            return Ok(());
        };
        owner.set_stream_directory(LongAd::new_zeroed());
        while let Some(address) = streams.fresh.ceiling(&BlockAddress::default()) {
            if let Some(mut fresh) = streams.fresh.remove(&address) {
                end(self, &mut fresh.node)?;
            }
        }
        end(self, &mut streams.directory)
    }

    /// Adds what has changed of `streams` to `commit`. After a failure, it goes on where it was.
    pub(super) fn record_streams(&mut self, streams: &mut Streams, commit: &mut Commit) -> Result {
        let mut from = BlockAddress::default();
        while let Some(address) = streams.fresh.ceiling(&from) {
            if let Some(fresh) = streams.fresh.get_mut(&address) {
                commit.atomically(|commit| {
                    self.put_value(fresh, commit)?;
                    self.record_node(&mut fresh.node, commit)
                })?;
            }
            from = address + 1;
        }
        self.record_node(&mut streams.directory, commit)
    }

    /// Has the blocks of a value recorded, unless it is in the entry or has been recorded.
    fn put_value(&mut self, fresh: &mut FreshStream, commit: &mut Commit) -> Result {
        if !fresh.node.changes.dirty || fresh.node.embedded().is_some() {
            return Ok(());
        }
        let parts = fresh.value.chunks(self.volume.medium.block_size.length());
        (parts.zip(0..))
            .try_for_each(|(part, at)| self.put_data(&mut fresh.node, FileBlock(at), part, commit))
    }
}
