// SPDX-License-Identifier: GPL-2.0

//! Files that belong to the volume, and are found by their name.

use super::Node;
use crate::{
    format::{
        address::BlockAddress,
        entry::flag,
        error::{Result, ResultExt},
        name::Utf8,
        revision::UDF_1_50,
        space::{NON_ALLOCATABLE_FILE, NON_ALLOCATABLE_STREAM},
    },
    inode::{Inode, Kind},
    volume::{Visit, Volume},
    xattr::naming,
};

/// A system stream, and the directory that names it.
pub(super) struct SystemStream {
    pub(super) directory: Node,
    pub(super) stream: Node,
}

pub(super) fn find_system_stream(volume: &Volume, name: &str) -> Result<Option<SystemStream>> {
    let Some(address) = volume.system_streams()? else {
        return Ok(None);
    };
    let mut directory = Node::load_unnamed(volume, address)?;
    let Some(target) = directory.lookup(volume, naming(&Utf8), name.as_bytes())? else {
        return Ok(None);
    };
    let stream = Node::load(volume, target.address)?;
    Ok(Some(SystemStream { directory, stream }))
}

/// Under UDF 1.50, the bad blocks belong to a system file in the root.
#[inline(never)]
pub(crate) fn find_non_allocatable_file(volume: &Volume) -> Result<Option<BlockAddress>> {
    if volume.revision() != UDF_1_50 {
        return Ok(None);
    }
    let find = || {
        let mut root = Node::load_unnamed(volume, volume.root())?;
        let Some(target) = root.lookup(volume, naming(&Utf8), NON_ALLOCATABLE_FILE.as_bytes())?
        else {
            return Ok(None);
        };
        let file = Inode::load(volume, target.address)?;
        let is_system = file.entry().fields.base.icb.flags.get() & flag::SYSTEM != 0;
        Result::Ok((is_system && file.kind() == Kind::Regular).then_some(target.address))
    };
    Ok(find().or_damage()?.ok().flatten())
}

/// Shows `visit` the blocks of the Non-Allocatable Space, and of the entry that lists them.
pub(crate) fn non_allocatable_blocks(volume: &Volume, visit: Visit<'_>) -> Result {
    if let Some(address) = volume.file_set().non_allocatable {
        return Inode::load(volume, address)?.own_blocks(volume, visit);
    }
    match find_system_stream(volume, NON_ALLOCATABLE_STREAM)? {
        Some(mut found) => found.stream.own_blocks(volume, visit),
        None => Ok(()),
    }
}
