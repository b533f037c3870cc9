// SPDX-License-Identifier: GPL-2.0

//! Making inodes, and undoing that when the change that made one fails.

use super::{Inode, Kind, Update};
use crate::{
    alloc::Frees,
    format::{
        address::BlockAddress,
        attribute,
        entry::{file_type, Entry},
        error::Result,
        extent::Form,
        time::Time,
    },
    host::{Box, Vec},
    txn::Txn,
    volume::{Extents, Run, Volume},
};

/// What a new entry says.
#[derive(Clone, Copy)]
pub(crate) struct NewInode {
    pub(crate) kind: Kind,
    pub(crate) mode: u16,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
    pub(crate) now: Time,
    pub(crate) unique_id: u64,
}

#[inline(never)]
fn new_entry(volume: &Volume, address: BlockAddress, new: &NewInode) -> Result<Box<Entry>> {
    let (kind, numbers) = match new.kind {
        Kind::Regular => (file_type::REGULAR, None),
        Kind::Directory => (file_type::DIRECTORY, None),
        Kind::Symlink => (file_type::SYMLINK, None),
        Kind::BlockDevice(major, minor) => (file_type::BLOCK_DEVICE, Some((major, minor))),
        Kind::CharacterDevice(major, minor) => (file_type::CHARACTER_DEVICE, Some((major, minor))),
        Kind::Fifo => (file_type::FIFO, None),
        Kind::Socket => (file_type::SOCKET, None),
    };
    let now = volume.timestamp(new.now);
    let mut entry = Entry::new(volume.has_extended_entries(), kind, Form::Embedded, now);
    entry.fields.end.unique_id = new.unique_id.into();
    if let Some(numbers) = numbers {
        entry.attributes = attribute::device_space(numbers, address.block, volume.sealer())?;
    }
    Ok(Box::new(entry)?)
}

impl Inode {
    /// Makes an inode without links that holds `content`. A failure changes nothing.
    pub(crate) fn create(txn: &mut Txn<'_>, new: &NewInode, content: Vec<u8>) -> Result<Box<Self>> {
        let partition = txn.allocator.entry_partition();
        txn.charge(|costs| costs.new)?;
        txn.ensure(partition, 1)?;
        let address = txn.allocator.space(partition).take_descriptor(txn.volume)?;
        Self::create_at(txn, address, new, content)
            .inspect_err(|_| txn.allocator.put_back(Run::block(address)))
    }

    #[inline(never)]
    fn create_at(
        txn: &mut Txn<'_>,
        address: BlockAddress,
        new: &NewInode,
        content: Vec<u8>,
    ) -> Result<Box<Self>> {
        let volume = txn.volume;
        let mut inode = Self::of_entry(volume, address, address, new_entry(volume, address, new)?)?;
        inode.extents = Some(Box::charged(Extents::default())?);
        let size = content.len() as u64;
        inode.entry_mut().set_size(size);
        inode.entry.content = content;
        let update = Update {
            mode: Some(new.mode),
            uid: Some(new.uid),
            gid: Some(new.gid),
            ..Update::default()
        };
        inode.update(volume, &update);
        if !inode.fits_entry(size) || !txn.policy.embed {
            inode.expand(txn)?;
        }
        Ok(inode)
    }

    /// Frees an inode that a failed change has made.
    pub(crate) fn discard(&mut self, txn: &mut Txn<'_>, frees: &mut Frees) {
        self.release_reservation(txn);
        // It is all in memory, so nothing has to be read.
        let listed = self.own_blocks(txn.volume, &mut |run| {
            txn.allocator.free(frees, run);
            Ok(())
        });
        if listed.is_err() {
            txn.allocator.note_leak();
        }
    }

    /// Turns this inode into a file of type `kind` with the same data, whose entry is at `block`.
    ///
    /// That stands in for a lost copy of the metadata file. It is not dirty until that is healed.
    #[inline(never)]
    pub(crate) fn make_twin(&mut self, volume: &Volume, block: u32, kind: u8) -> Result {
        self.extents(volume)?.chain = Vec::new();
        let size = self.entry.size();
        let now = volume.timestamp(volume.medium.device.now());
        self.entry = Entry::new(self.entry.is_extended(), kind, Form::Short, now);
        self.entry.set_size(size);
        self.address.block = block;
        self.location = self.address;
        Ok(())
    }
}
