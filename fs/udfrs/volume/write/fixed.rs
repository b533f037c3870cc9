// SPDX-License-Identifier: GPL-2.0

//! Blocks that a writable volume has, and that must be neither written nor given out: the
//! read-only one of two partitions (UDF 2), and the Non-Allocatable Space (UDF 3.3.7.2).

use super::ownership::Visit;
use crate::{
    format::{
        address::BlockAddress,
        descriptor::access,
        entry::flag,
        error::{Error, Result, ResultExt},
        name::Utf8,
        revision::UDF_1_50,
        space::{NON_ALLOCATABLE_FILE, NON_ALLOCATABLE_STREAM},
    },
    volume::{
        node::{Kind, Node},
        partition::{Partition, PartitionKind},
        streams::naming,
        Volume,
    },
};

impl Volume {
    /// The read-only partition of a volume that has one other, which is not.
    fn read_only_half(&self) -> Option<u16> {
        let is_physical =
            |one: &&Partition| matches!(one.kind(), PartitionKind::Plain | PartitionKind::Sparable);
        let mut physical = self.partitions().iter().filter(is_physical);
        let (one, other, None) = (physical.next()?, physical.next()?, physical.next()) else {
            return None;
        };
        match [one, other].map(|half| half.access == access::READ_ONLY) {
            [true, false] => Some(one.host),
            [false, true] => Some(other.host),
            _ => None,
        }
    }

    pub(super) fn is_read_only_half(&self, partition: u16) -> bool {
        self.read_only_half() == Some(partition)
    }

    pub(super) fn check_not_fixed(&self, address: BlockAddress) -> Result {
        match self.is_read_only_half(address.partition) {
            true => Err(Error::read_only("the partition is read-only").at(address)),
            false => Ok(()),
        }
    }

    /// Under UDF 1.50, the bad blocks belong to a system file in the root.
    #[inline(never)]
    pub(in crate::volume) fn find_non_allocatable_file(&self) -> Result<Option<BlockAddress>> {
        let find = || {
            let name = NON_ALLOCATABLE_FILE.as_bytes();
            let found = Node::load_system(self, self.root())?.lookup(self, naming(&Utf8), name)?;
            let Some(target) = found else {
                return Ok(None);
            };
            let file = Node::load_system(self, target.address)?;
            let is_system = file.entry.fields.base.icb.flags.get() & flag::SYSTEM != 0;
            Result::Ok((is_system && file.kind == Kind::Regular).then_some(target.address))
        };
        match self.revision() {
            UDF_1_50 => Ok(find().or_damage()?.ok().flatten()),
            _ => Ok(None),
        }
    }

    /// Shows `visit` the blocks of the Non-Allocatable Space, and of the entry that lists them.
    pub(super) fn non_allocatable_blocks(&self, visit: Visit<'_>) -> Result {
        let owner = match self.layout.file_set.non_allocatable {
            Some(address) => Some(Node::load_system(self, address)?),
            None => (self.find_system_stream(NON_ALLOCATABLE_STREAM)?).map(|[_, stream]| stream),
        };
        owner.map_or(Ok(()), |mut owner| owner.own_blocks(self, visit))
    }
}

impl Node {
    /// Makes the file immutable if it has any such block.
    #[inline(never)]
    pub(in crate::volume) fn find_fixed_blocks(&mut self, volume: &Volume) -> Result {
        let mut fixed = volume.layout.file_set.non_allocatable == Some(self.address);
        if let Some(half) = volume.read_only_half() {
            let walked = self.all_blocks(volume, &mut |run| {
                fixed |= run.address.partition == half;
                Ok(())
            });
            // Such a block may lie behind the damage.
            fixed |= walked.or_damage()?.is_err();
        }
        self.changes.fixed |= fixed;
        Ok(())
    }
}
