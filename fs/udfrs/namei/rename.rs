// SPDX-License-Identifier: GPL-2.0

//! Moving and exchanging names.
//!
//! A file that is moved gets its new name in an earlier stage of the commit than it loses the old
//! one (`dir/copy.rs`), so a power cut leaves it with one or both. A directory must never have two
//! names, and an exchange has no safe order at all. Those share their commit with no other change
//! to names, and it logs them as an intent in the LVID first, for recovery to carry out.

use super::{Namespace, Node};
use crate::{
    commit::{Route, Stage},
    dir::{Destination, Directory, Link, Naming, Newcomer, Planned},
    format::{error::Result, note::Step},
};

/// The directories of the old and the new name.
pub(crate) struct Directories<'a> {
    pub(crate) from: &'a mut Directory,
    /// Nothing if it is the same one.
    pub(crate) to: Option<&'a mut Directory>,
}

impl Directories<'_> {
    fn target(&mut self) -> &mut Directory {
        self.to.as_deref_mut().unwrap_or(self.from)
    }
}

impl Namespace<'_> {
    /// Checks that an intent can have a commit to itself, and returns whether one is needed.
    fn plan_intent(&self) -> Result<bool> {
        if self.txn.rules().atomic_commits {
            return Ok(false);
        }
        self.txn.names.check_no_changes().map(|()| true)
    }

    /// Plans to change `node`, and its parent FID if it is a directory and `moves`.
    fn plan_reparent(&mut self, node: &mut Node, moves: bool) -> Result<Option<Planned>> {
        let Some(directory) = node.if_directory().filter(|_| moves) else {
            return node.admit(&mut self.txn).map(|()| None);
        };
        let volume = self.txn.volume;
        directory.admit_change(&mut self.txn)?;
        directory.sound_extents(volume)?;
        let found = directory.find_parent(volume)?;
        directory.plan_change(volume, found).map(Some)
    }

    fn reparent(&mut self, node: &mut Node, fid: Option<Planned>, parent: &Directory) {
        if let (Some(directory), Some(fid)) = (node.if_directory(), fid) {
            let step = directory.change(
                self.txn.volume,
                fid,
                Link::to_parent(parent),
                Stage::Reparent,
            );
            self.log(step);
        }
    }

    fn log(&mut self, step: Step) {
        self.txn.names.log(step);
    }

    /// Plans to take `name` from `victim`, for another file.
    fn plan_replacement(
        &mut self,
        directory: &mut Directory,
        naming: Naming<'_>,
        name: &[u8],
        victim: &mut Node,
        newcomer: Newcomer,
    ) -> Result<Destination> {
        let found = self.find_name(directory, naming, name, victim)?;
        self.check_empty(victim, naming)?;
        victim.admit(&mut self.txn)?;
        directory.admit_change(&mut self.txn)?;
        directory.plan_replacement(&self.txn, found, newcomer)
    }

    /// Gives `node` the `new` name instead of the `old`. `victim` is the file that has the new name
    /// now, which loses it.
    ///
    /// The caller has checked that the kinds of file go together, and that a directory does not move
    /// into itself. If there is a victim, the data of `node` has been written back.
    pub(crate) fn rename(
        &mut self,
        mut directories: Directories<'_>,
        naming: Naming<'_>,
        [old, new]: [&[u8]; 2],
        node: &mut Node,
        mut victim: Option<&mut Node>,
    ) -> Result {
        let (volume, moves) = (self.txn.volume, directories.to.is_some());
        let route = Route {
            from: directories.from.address(),
            to: directories.target().address(),
        };
        let is_recorded_directory = node.is_directory() && node.recorded().is_some();
        let joins = is_recorded_directory
            && victim.is_none()
            && self.txn.names.can_join(route, node.address());
        if !joins {
            self.txn.names.check_no_intent()?;
        }
        let source = self.find_name(directories.from, naming, old, node)?;
        let needs_intent = is_recorded_directory && !joins && self.plan_intent()?;
        let (target, newcomer) = (directories.target(), Newcomer::of(node));
        let destination = if let Some(victim) = victim.as_deref_mut() {
            self.plan_replacement(target, naming, new, victim, newcomer)?
        } else {
            if moves && node.is_directory() {
                target.check_room_for_link()?;
            }
            self.plan_name(target, naming, new, newcomer)?
        };
        directories.from.admit_change(&mut self.txn)?;
        let source = directories.from.plan_change(volume, source)?;
        let parent_fid = self.plan_reparent(node, moves)?;
        self.plan_move(node)?;

        if joins {
            self.txn.names.join();
        } else if needs_intent {
            self.txn.names.begin_move(victim.is_none().then_some(route));
        }
        let (link, was_on_disc) = (source.link(), source.is_on_disc());
        let target = directories.target();
        if let (Destination::Taken(fid, _), Some(victim)) = (&destination, victim) {
            self.id_mapping.remove(&fid.fid.icb);
            self.drop_name(target, victim, fid.is_on_disc());
        }
        self.id_mapping.set_parent(&link.icb, target.address());
        self.log(target.add(volume, destination, link));
        self.reparent(node, parent_fid, target);
        self.log(directories.from.remove(&self.txn, source));
        if !node.is_directory() {
            // For a while, the disc has both names.
            node.count_stale_links(was_on_disc.into());
        } else if moves {
            directories.target().gain_link();
            directories.from.lose_link(was_on_disc);
        }
        self.txn.names.add(1);
        Ok(())
    }

    /// Makes two files swap their names.
    ///
    /// The caller has checked that no directory moves into itself. The data of both has been written
    /// back.
    pub(crate) fn exchange(
        &mut self,
        mut directories: Directories<'_>,
        naming: Naming<'_>,
        [first_name, second_name]: [&[u8]; 2],
        [first, second]: [&mut Node; 2],
    ) -> Result {
        self.txn.names.check_no_intent()?;
        let (volume, moves) = (self.txn.volume, directories.to.is_some());
        let first_fid = self.find_name(directories.from, naming, first_name, first)?;
        let second_fid = self.find_name(directories.target(), naming, second_name, second)?;
        let needs_intent = self.plan_intent()?;
        let target_gains = moves && first.is_directory() && !second.is_directory();
        let source_gains = moves && second.is_directory() && !first.is_directory();
        if target_gains {
            directories.target().check_room_for_link()?;
        } else if source_gains {
            directories.from.check_room_for_link()?;
        }
        directories.from.admit_change(&mut self.txn)?;
        directories.target().admit_change(&mut self.txn)?;
        let first_fid = directories.from.plan_change(volume, first_fid)?;
        let second_fid = directories.target().plan_change(volume, second_fid)?;
        let first_parent = self.plan_reparent(first, moves)?;
        let second_parent = self.plan_reparent(second, moves)?;

        if needs_intent {
            self.txn.names.begin_exchange();
        }
        let (first_link, second_link) = (first_fid.link(), second_fid.link());
        (self.id_mapping).set_parent(&first_link.icb, directories.target().address());
        (self.id_mapping).set_parent(&second_link.icb, directories.from.address());
        self.log((directories.from).change(volume, first_fid, second_link, Stage::Name));
        self.log((directories.target()).change(volume, second_fid, first_link, Stage::Name));
        self.reparent(first, first_parent, directories.target());
        self.reparent(second, second_parent, directories.from);
        if target_gains {
            directories.target().gain_link();
            directories.from.lose_link(true);
        } else if source_gains {
            directories.from.gain_link();
            directories.target().lose_link(true);
        }
        self.txn.names.add(1);
        Ok(())
    }
}
