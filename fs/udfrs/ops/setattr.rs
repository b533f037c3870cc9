// SPDX-License-Identifier: GPL-2.0

//! Changing a file's attributes.

use super::{
    change::{change_node, Cause, BACKLOG},
    commit,
    health::Mode,
    inode, resize, Inode, Udfrs,
};
use crate::volume::{node::Node, write::Update};
use kernel::{prelude::*, sync::atomic::Relaxed};
use kernel_fs::{
    inode::{Change, Type},
    sched,
};

/// Gives the locked `node` the times of its inode, where they are kept.
pub(super) fn copy_times(inode: &Inode, node: &mut Node) {
    let attributes = inode.attributes();
    let update = Update {
        accessed: Some(attributes.atime.into()),
        modified: Some(attributes.mtime.into()),
        changed: Some(attributes.ctime.into()),
        ..Update::default()
    };
    node.update(inode::mount(inode).volume(), &update);
}

/// Has the next commit record the times of `inode`.
pub(super) fn record_times(inode: &Inode) {
    let differs = |node: &Node| {
        let (new, old) = (inode.attributes(), node.attributes());
        (old.modified, old.changed) != (new.mtime.into(), new.ctime.into())
    };
    let wanted = match inode::mount(inode).health.mode() {
        Mode::Writable => true,
        // With `lazytime`, the times of a change that was accepted may come only now.
        Mode::Halted | Mode::Stalled => differs(&inode.data().lock().node),
        Mode::ReadOnly | Mode::Dead => false,
    };
    if wanted {
        // It fails if the volume has just stopped being writable, or a write-once one is full.
        let _ = change_node(inode, Cause::Upkeep, |writer, node| {
            // An access time alone is never recorded on such a volume.
            if writer.volume.medium.is_write_once() && differs(node) {
                writer.admit(node)?;
            }
            copy_times(inode, node);
            Ok(())
        });
    }
}

/// Takes note that the VFS has changed the times of `inode`.
pub(super) fn times_changed(inode: &Inode) {
    // With `lazytime`, reclaim gets here as it drops a dentry. The inode stays until writeback.
    if sched::is_reclaiming() {
        return inode.data().times_deferred.store(true, Relaxed);
    }
    record_times(inode);
    // Reading many files changes nothing but their access times, which must not pile up either.
    let mount = inode::mount(inode);
    if mount.unsettled.count() >= BACKLOG && !mount.is_write_once() && !sched::is_kernel_thread() {
        // A failure reaches whoever synchronises the file.
        let _ = commit::commit(inode.super_block());
    }
}

/// Does what [`times_changed`] has put off.
pub(super) fn record_deferred_times(inode: &Inode) {
    if inode.data().times_deferred.xchg(false, Relaxed) {
        record_times(inode);
    }
}

pub(super) fn setattr(change: &Change<'_, Udfrs>) -> Result {
    let inode = change.inode();
    let settings = inode::mount(inode).settings();
    let defies = |forced: Option<u32>, id: Option<u32>| forced.zip(id).is_some_and(|(a, b)| a != b);
    if inode.kind() == Type::Regular
        && (defies(settings.uid.forced, change.uid()) || defies(settings.gid.forced, change.gid()))
    {
        return Err(EPERM);
    }

    if let Some(size) = change.size() {
        let old_size = inode.size();
        resize::truncate(inode, size)?;
        // truncate(2) leaves the times to the file system.
        if size != old_size {
            let now = inode.current_time();
            inode.set_mtime(now);
            inode.set_ctime(now);
        }
    }

    change_node(inode, Cause::Request, |writer, node| {
        writer.admit(node)?;
        change.apply();
        // An owner or mode that only a mount option imposes must not be recorded.
        let update = Update {
            mode: change
                .sets_permissions()
                .then(|| inode.attributes().permissions),
            uid: change.uid().map(|id| settings.uid.recorded(id)),
            gid: change.gid().map(|id| settings.gid.recorded(id)),
            ..Update::default()
        };
        node.update(writer.volume, &update);
        copy_times(inode, node);
        Ok(())
    })?;
    sync_if_asked(inode)
}

/// Makes a change to `inode` durable, if the mount is synchronous.
pub(super) fn sync_if_asked(inode: &Inode) -> Result {
    if !inode.is_sync() {
        return Ok(());
    }
    inode.write_and_wait(0..u64::MAX)?;
    commit::commit(inode.super_block())
}
