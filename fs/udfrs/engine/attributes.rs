// SPDX-License-Identifier: GPL-2.0

//! Changing the owner, mode, times and xattrs of a file.

use super::{
    change::{change_node, Cause},
    io,
    platform::File,
    Mode, Outcome,
};
use crate::{
    format::{error::ErrorKind, name::Charset},
    inode::{Kind, Update},
    namei::Node,
    xattr::{Expect, Xattr},
};

/// Gives the new attributes. It is called once the change is certain, with the node locked.
pub type Updater<'a> = &'a dyn Fn() -> Update;

/// What happens to an xattr.
#[derive(Clone, Copy)]
pub enum XattrChange<'a> {
    /// It gets this value, if it is as expected.
    Set(&'a [u8], Expect),
    /// It is removed, and has to exist.
    Remove,
    /// It is removed if it exists.
    Clear,
}

/// Changes the owner, mode or times.
pub fn update(file: &dyn File, updater: Updater<'_>) -> Outcome {
    change_node(file, Cause::Request, |txn, node| {
        node.admit(txn)?;
        node.update(txn.volume, &updater());
        Ok(())
    })
}

/// Has the next commit record times that the platform has changed by itself, as for a write.
///
/// Nobody would hear of a failure: the volume has stopped being writable, or is written once and full.
pub fn record_times(file: &dyn File, times: Updater<'_>) {
    let engine = file.platform().engine();
    let is_modified = |node: &Node| {
        let (new, old) = (times(), node.attributes());
        (new.modified, new.changed) != (Some(old.modified), Some(old.changed))
    };
    let is_wanted = match engine.mode() {
        Mode::Writable => true,
        // With `lazytime`, the times of a change that was accepted may come only now.
        Mode::Halted | Mode::Stalled => is_modified(&file.handle().lock().node),
        Mode::ReadOnly | Mode::Dead => false,
    };
    if is_wanted {
        let _ = change_node(file, Cause::Background, |txn, node| {
            // An access time alone is never recorded on such a volume, and so costs nothing.
            if engine.rules().commits_use_up_room && is_modified(node) {
                node.admit(txn)?;
            }
            node.update(txn.volume, &times());
            Ok(())
        });
    }
}

/// Changes the xattr called `name`, and in the same commit the attributes that `updater` gives.
pub fn change_xattr(
    file: &dyn File,
    charset: &dyn Charset,
    name: &[u8],
    change: XattrChange<'_>,
    updater: Updater<'_>,
) -> Outcome {
    change_node(file, Cause::Request, |txn, node| {
        node.admit(txn)?;
        match change {
            XattrChange::Set(value, expect) => {
                // The first xattr takes room in the entry, for which the page cache may have more
                // data than the node knows of.
                if node.kind() == Kind::Regular {
                    let end = file.size() + node.room_for_widening() as u64;
                    io::unembed_for(file, txn, node, end)?;
                }
                node.set_xattr(txn, charset, Xattr { name, value }, expect)?;
            }
            XattrChange::Remove => node.remove_xattr(txn, charset, name)?,
            XattrChange::Clear => match node.remove_xattr(txn, charset, name) {
                Err(error) if error.kind == ErrorKind::NotFound => (),
                result => result?,
            },
        }
        node.update(txn.volume, &updater());
        Ok(())
    })
}
