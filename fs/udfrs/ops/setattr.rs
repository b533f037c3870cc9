// SPDX-License-Identifier: GPL-2.0

//! Changing a file's attributes.

use super::{inode, platform::Quiet, Inode, Udfrs};
use crate::{
    engine::{attributes, commit, resize},
    inode::Update,
    namei::Node,
};
use kernel::{prelude::*, sync::atomic::Relaxed};
use kernel_fs::{
    inode::{Change, Type},
    sched,
};

/// The times of `inode`. The VFS keeps them, and the node gets a copy.
pub(super) fn times(inode: &Inode) -> Update {
    let attributes = inode.attributes();
    Update {
        accessed: Some(attributes.atime.into()),
        modified: Some(attributes.mtime.into()),
        changed: Some(attributes.ctime.into()),
        ..Update::default()
    }
}

/// Gives the locked `node` the times of its inode.
pub(super) fn copy_times(inode: &Inode, node: &mut Node) {
    node.update(inode::mount(inode).volume(), &times(inode));
}

/// Has the next commit record the times of `inode`.
pub(super) fn record_times(inode: &Inode) {
    attributes::record_times(inode, &|| times(inode));
}

/// Takes note that the VFS has changed the times of `inode`.
pub(super) fn times_changed(inode: &Inode) {
    // With `lazytime`, reclaim gets here as it drops a dentry. The inode stays until writeback.
    if sched::is_reclaiming() {
        return inode.data().times_deferred.store(true, Relaxed);
    }
    record_times(inode);
    // Reading many files changes nothing but their access times, which must not pile up either.
    let engine = inode::mount(inode).engine();
    if engine.has_backlog() && !engine.rules().commits_use_up_room && !sched::is_kernel_thread() {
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
    if inode.kind() == Type::Regular && settings.forbids_owner(change.uid(), change.gid()) {
        return Err(EPERM);
    }

    if let Some(size) = change.size() {
        let old_size = inode.size();
        resize::truncate(&Quiet::new(inode), size)?;
        // truncate(2) leaves the times to the file system.
        if size != old_size {
            let now = inode.current_time();
            inode.set_mtime(now);
            inode.set_ctime(now);
        }
    }

    attributes::update(inode, &|| {
        change.apply();
        // An owner or mode that only a mount option imposes must not be recorded.
        Update {
            mode: change
                .sets_permissions()
                .then(|| inode.attributes().permissions),
            uid: change.uid().map(|id| settings.uid.recorded(id)),
            gid: change.gid().map(|id| settings.gid.recorded(id)),
            ..times(inode)
        }
    })?;
    sync_if_asked(inode)
}

/// Makes a change to `inode` durable, if the mount is synchronous.
pub(super) fn sync_if_asked(inode: &Inode) -> Result {
    if !inode.is_sync() {
        return Ok(());
    }
    inode.write_and_wait(0..u64::MAX)?;
    Ok(commit::commit(inode.super_block())?)
}
