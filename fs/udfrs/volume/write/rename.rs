// SPDX-License-Identifier: GPL-2.0

//! Moving and exchanging names.

use super::{
    commit::Stage,
    edit::Existing,
    namespace::{Destination, COMMIT_FIRST},
    Writer,
};
use crate::{
    format::{error::Result, note::Note},
    volume::{directory::Naming, intent::Intent, node::Node},
};

/// The directories of the old and the new name.
pub struct Directories<'a> {
    /// The directory of the old name.
    pub from: &'a mut Node,
    /// The directory of the new name, if it is another one.
    pub to: Option<&'a mut Node>,
}

impl Directories<'_> {
    fn target(&mut self) -> &mut Node {
        self.to.as_deref_mut().unwrap_or(self.from)
    }
}

impl Writer<'_> {
    /// Prepares an intent, which has to be the only change to names in its commit.
    ///
    /// Behind a VAT none is needed.
    fn plan_intent(&self, guarded: bool) -> Result<Option<Intent>> {
        if self.volume.has_vat() {
            return Ok(None);
        }
        if self.ledger.names.count != 0 {
            return Err(COMMIT_FIRST);
        }
        let mut intent = Intent {
            guarded,
            ..Intent::default()
        };
        intent.steps.reserve(Note::MOST_STEPS)?;
        Ok(Some(intent))
    }

    /// Prepares to change `node`, and its parent entry if it is a directory and `moves`.
    fn plan_reparent(&mut self, node: &mut Node, moves: bool) -> Result<Option<Existing>> {
        if !moves || !node.is_directory() {
            return self.admit(node).map(|()| None);
        }
        self.admit_names(node)?;
        node.sound_extents(self.volume)?;
        let entry = node.find_parent(self.volume)?;
        node.plan_change(self.volume, &entry)?;
        Ok(Some(entry))
    }

    /// Gives `node` the second of `names` instead of the first. `victim` is the file that has
    /// the second name now, which loses it.
    ///
    /// The host has checked that the kinds of file go together, and that a directory does not
    /// move into itself. If there is a victim, the data of `node` has arrived.
    pub fn rename(
        &mut self,
        mut directories: Directories<'_>,
        naming: Naming<'_>,
        names: [&[u8]; 2],
        node: &mut Node,
        mut victim: Option<&mut Node>,
    ) -> Result {
        self.check_no_intent()?;
        let (volume, moves) = (self.volume, directories.to.is_some());
        let source = directories.from.find_link(volume, naming, names[0], node)?;
        // No order of writes keeps a directory from having two names, or none.
        let mut intent = match node.is_directory() && node.changes.recorded.is_some() {
            true => self.plan_intent(true)?,
            false => None,
        };
        let target = directories.target();
        let destination = match victim.as_deref_mut() {
            Some(victim) => {
                let entry = target.find_link(volume, naming, names[1], victim)?;
                victim.check_empty(volume, naming)?;
                self.check_replaceable(&entry)?;
                self.admit(victim)?;
                self.admit_names(target)?;
                target.plan_change(volume, &entry)?;
                Destination::Taken(entry)
            }
            None if moves && node.is_directory() => {
                target.check_room_for_link()?;
                self.plan_name(target, naming, names[1])?
            }
            None => self.plan_name(target, naming, names[1])?,
        };
        self.admit_names(directories.from)?;
        directories.from.plan_change(volume, &source)?;
        let parent_entry = self.plan_reparent(node, moves)?;
        self.plan_move(node)?;

        let replaces_durable =
            matches!(&destination, Destination::Taken(e) if e.recorded.is_some());
        let (durable, link) = (
            source.recorded.is_some(),
            (source.fid.characteristics, source.fid.icb),
        );
        let target = directories.target();
        if let (Destination::Taken(entry), Some(_)) = (&destination, &victim) {
            self.remap_name(&entry.fid.icb, None);
        }
        self.remap_name(&link.1, Some(target.address));
        let added = destination.occupy(target, volume, link)?;
        if let Some(victim) = victim {
            self.drop_name(target, victim, replaces_durable);
        }
        let parent = target.as_parent(volume);
        let reparented =
            parent_entry.map(|entry| node.change(volume, entry, parent, Stage::Reparent));
        let removed = directories
            .from
            .remove(volume, source, self.ledger.policy.strict)?;
        if !node.is_directory() {
            // For a while, the disc has both names.
            node.changes.lost_links = node.changes.lost_links.saturating_add(durable.into());
            node.changes.dirty = true;
        } else if moves {
            directories.target().gain_link();
            directories.from.lose_link(durable);
        }
        for step in [Some(added), reparented.transpose()?, Some(removed)]
            .into_iter()
            .flatten()
        {
            intent
                .as_mut()
                .map_or(Ok(()), |intent| intent.steps.push(step))?;
        }
        self.ledger.names.intent = intent;
        self.ledger.names.count += 1;
        Ok(())
    }

    /// Makes the two `nodes` swap their `names`.
    ///
    /// The host has checked that no directory moves into itself. The data of both has arrived.
    pub fn exchange(
        &mut self,
        mut directories: Directories<'_>,
        naming: Naming<'_>,
        names: [&[u8]; 2],
        [first, second]: [&mut Node; 2],
    ) -> Result {
        self.check_no_intent()?;
        let (volume, moves) = (self.volume, directories.to.is_some());
        let old = directories
            .from
            .find_link(volume, naming, names[0], first)?;
        let new = directories
            .target()
            .find_link(volume, naming, names[1], second)?;
        let mut intent = self.plan_intent(false)?;
        let mut note = |step| {
            intent
                .as_mut()
                .map_or(Ok(()), |intent| intent.steps.push(step))
        };
        let shift = match (moves, first.is_directory(), second.is_directory()) {
            (true, true, false) => Some(true),
            (true, false, true) => Some(false),
            _ => None,
        };
        match shift {
            Some(true) => directories.target().check_room_for_link()?,
            Some(false) => directories.from.check_room_for_link()?,
            None => (),
        }
        self.admit_names(directories.from)?;
        self.admit_names(directories.target())?;
        directories.from.plan_change(volume, &old)?;
        directories.target().plan_change(volume, &new)?;
        let parent_entries = [
            self.plan_reparent(first, moves)?,
            self.plan_reparent(second, moves)?,
        ];

        let links = [&old, &new].map(|entry| (entry.fid.characteristics, entry.fid.icb));
        self.remap_name(&links[0].1, Some(directories.target().address));
        self.remap_name(&links[1].1, Some(directories.from.address));
        note(directories.from.replace(volume, old, links[1])?)?;
        note(directories.target().replace(volume, new, links[0])?)?;
        let parents = [
            directories.target().as_parent(volume),
            directories.from.as_parent(volume),
        ];
        for ((node, entry), parent) in [first, second].into_iter().zip(parent_entries).zip(parents)
        {
            if let Some(entry) = entry {
                note(node.change(volume, entry, parent, Stage::Reparent)?)?;
            }
        }
        match shift {
            Some(true) => {
                directories.target().gain_link();
                directories.from.lose_link(true);
            }
            Some(false) => {
                directories.from.gain_link();
                directories.target().lose_link(true);
            }
            None => (),
        }
        self.ledger.names.intent = intent;
        self.ledger.names.count += 1;
        Ok(())
    }
}
