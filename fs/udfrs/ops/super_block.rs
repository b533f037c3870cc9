// SPDX-License-Identifier: GPL-2.0

//! Superblock operations.

use super::{evict, options, reclaim::OBJECT_BYTES, setattr, sysfs, Inode, SuperBlock, Udfrs};
use crate::engine::commit;
use kernel::{prelude::*, seq_file::SeqFile};
use kernel_fs::{
    inode::Evicted,
    super_block::{Operations, Statistics},
    sysfs::Attribute,
};

/// The longest name that can be recorded whatever its characters, if they take a byte each.
const MAX_NAME_LEN: u32 = 254;

impl Operations for Udfrs {
    const ATTRIBUTES: &'static [Attribute<Self>] = sysfs::ATTRIBUTES;

    fn dirty_inode(inode: &Inode) {
        setattr::times_changed(inode);
    }

    fn write_inode(inode: &Inode) {
        setattr::record_deferred_times(inode);
    }

    fn evict_inode(inode: Evicted<'_, Self>) {
        evict::evict(inode);
    }

    fn count_cached_objects(sb: &SuperBlock) -> u64 {
        let entries = sb.data().disk().entries.as_ref();
        sb.data().reclaimable.count() + entries.map_or(0, |all| all.bytes().div_ceil(OBJECT_BYTES))
    }

    fn free_cached_objects(sb: &SuperBlock, wanted: u64) -> u64 {
        let (nodes, all) = (&sb.data().reclaimable, Self::count_cached_objects(sb));
        let share = (wanted.saturating_mul(nodes.count()) / all.max(1)).min(wanted);
        let entries = sb.data().disk().entries.as_ref();
        let bytes = entries.map_or(0, |all| all.shrink((wanted - share) * OBJECT_BYTES));
        nodes.scan(share) + bytes / OBJECT_BYTES
    }

    fn put_super(sb: &SuperBlock) {
        // A failure has been logged, and leaves the volume marked as open.
        let _ = commit::stop_writing(sb);
    }

    fn sync_fs(sb: &SuperBlock, wait: bool) -> Result {
        if wait {
            commit::commit_and_close(sb)?;
        }
        Ok(())
    }

    fn freeze_fs(sb: &SuperBlock) -> Result {
        Ok(commit::freeze(sb)?)
    }

    fn unfreeze_fs(sb: &SuperBlock) -> Result {
        commit::thaw(sb);
        Ok(())
    }

    fn statfs(sb: &SuperBlock) -> Result<Statistics> {
        let usage = sb.data().usage()?;
        // Every file takes a block for its entry.
        Ok(Statistics {
            blocks: usage.blocks,
            free_blocks: usage.free,
            available_blocks: usage.available,
            files: usage.names + usage.free,
            free_files: usage.free,
            max_name_len: MAX_NAME_LEN,
        })
    }

    fn show_options(sb: &SuperBlock, out: &SeqFile) {
        options::show(sb, out);
    }

    fn shutdown(sb: &SuperBlock) {
        let mount = sb.data();
        if mount.engine().kill() {
            mount.disk().log.alert(format_args!("the device has gone"));
        }
        mount.disk().disconnect_drive();
    }

    fn delayed_work(sb: &SuperBlock) {
        commit::end_interval(sb);
    }
}
