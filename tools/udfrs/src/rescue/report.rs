// SPDX-License-Identifier: GPL-2.0

//! The list of what became of each file, and the sectors that are still needed.

use super::{
    catalog::{Catalog, Doubt, Id, Kind, DELETED, ROOT},
    journal::Journal,
    medium::{enclosing, Medium},
    survey::{Survey, Zeros},
};
use crate::{
    runs::{Run, Runs},
    text::escape,
};
use anyhow::Result;
use serde::Serialize;
use std::{collections::BTreeMap, io::Write};

/// The stretches of one file that the text shows.
const SHOWN: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Status {
    /// Every byte is there, and it is what the volume held.
    Whole,
    /// Every byte was read, but there is a reason to look at it.
    Unsure,
    Partial,
    Lost,
}

#[derive(Serialize)]
struct Missing {
    start: u64,
    end: u64,
    cause: &'static str,
    block: Option<u64>,
}

#[derive(Serialize)]
struct Item {
    path: String,
    kind: &'static str,
    status: Status,
    size: Option<u64>,
    saved_as: Option<String>,
    deleted: bool,
    reason: Option<String>,
    missing: Vec<Missing>,
}

#[derive(Default, Serialize)]
struct Totals {
    whole: u64,
    unsure: u64,
    partial: u64,
    lost: u64,
}

/// What a rescue has come to.
pub struct Report<'r> {
    medium: &'r Medium<'r>,
    survey: Survey,
    journal: Journal,
    failures: BTreeMap<Id, String>,
}

/// The part of `all`, which is sorted by `node`, that is about `id`.
fn about<T>(all: &[T], id: Id, node: impl Fn(&T) -> Id) -> &[T] {
    let all = &all[all.partition_point(|one| node(one) < id)..];
    &all[..all.partition_point(|one| node(one) == id)]
}

fn at_block(cause: &str, block: Option<u64>) -> String {
    block.map_or(cause.into(), |block| format!("{cause} (block {block})"))
}

impl Item {
    fn write(&self, out: &mut dyn Write) -> std::io::Result<()> {
        let status = match self.status {
            Status::Whole => "whole",
            Status::Unsure => "unsure",
            Status::Partial => "partial",
            Status::Lost => "lost",
        };
        let slash = if self.kind == "directory" { "/" } else { "" };
        writeln!(out, "{status:<8} {}{slash}", self.path)?;
        let mut remark = |text: &str| writeln!(out, "{:11}{text}", "");
        if let Some(path) = self.saved_as.as_ref().filter(|&path| *path != self.path) {
            remark(&format!("saved as {path}"))?;
        }
        self.reason.iter().try_for_each(|reason| remark(reason))?;
        for Missing {
            start,
            end,
            cause,
            block,
        } in self.missing.iter().take(SHOWN)
        {
            remark(&format!(
                "bytes {start} to {}: {}",
                end - 1,
                at_block(cause, *block)
            ))?;
        }
        match self.missing.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more => remark(&format!("and {more} more stretches, which --json lists")),
        }
    }
}

impl<'r> Report<'r> {
    pub(super) fn new(
        medium: &'r Medium<'r>,
        mut survey: Survey,
        journal: Journal,
        failures: BTreeMap<Id, String>,
    ) -> Self {
        let catalog = &mut survey.catalog;
        (catalog.pieces).sort_unstable_by_key(|piece| (piece.node, piece.offset));
        catalog.losses.sort_by_key(|loss| loss.node);
        Self {
            medium,
            survey,
            journal,
            failures,
        }
    }

    /// The bytes on the medium that a node lacks, and their offset in the file.
    fn unread<'s>(&'s self, id: Id, have: &'s Runs) -> impl Iterator<Item = (Run, u64)> + 's {
        let pieces = about(&self.survey.catalog.pieces, id, |piece| piece.node).iter();
        pieces.flat_map(|piece| {
            have.gaps(piece.bytes())
                .map(|gap| (piece.locate(&gap), gap.start))
        })
    }

    fn item(&self, id: Id) -> Result<Option<Item>> {
        let catalog: &Catalog = &self.survey.catalog;
        let node = &catalog[id];
        let first = if node.kind == Kind::Link {
            node.size as Id
        } else {
            id
        };
        let (file, losses) = (
            &catalog[first],
            about(&catalog.losses, first, |loss| loss.node),
        );
        let mut record = self.journal.get(node.key)?;
        if !record.is_whole || first != id {
            let own = std::mem::replace(&mut record, self.journal.get(file.key)?);
            record.path = if own.is_whole { own.path } else { record.path };
        }
        let (mut missing, mut reason) = (Vec::new(), None);
        for loss in losses {
            let (start, end, cause, block) =
                (loss.bytes.start, loss.bytes.end, loss.cause, loss.block);
            match node.kind {
                _ if start < end => missing.push(Missing {
                    start,
                    end,
                    cause,
                    block,
                }),
                Kind::Unknown if catalog.name(node.label).is_empty() => {
                    reason = Some(format!("its streams are lost: {}", at_block(cause, block)))
                }
                _ => reason = Some(format!("its entry is lost: {}", at_block(cause, block))),
            }
        }
        for (source, start) in self.unread(first, &record.have) {
            missing.push(Missing {
                start,
                end: start + (source.end - source.start),
                cause: self.medium.cause(source.start),
                block: self.survey.size.map(|size| size.block_of(source.start).0),
            });
        }
        missing.sort_by_key(|missing| missing.start);
        let failure = self.failures.get(&id).or(self.failures.get(&first));
        let has_blanks = !record.zeros.is_empty() && self.survey.zeros != Zeros::Assumed;
        let doubt = (node.doubt.max(file.doubt)).max(has_blanks.then_some(Doubt::Zeros));
        let is_directory = matches!(node.kind, Kind::Folder | Kind::Directory);
        let status = match file.kind {
            _ if failure.is_some() || reason.is_some() => Status::Lost,
            _ if is_directory && !missing.is_empty() => Status::Partial,
            _ if is_directory && node.doubt == Some(Doubt::Earlier) => Status::Unsure,
            _ if is_directory => return Ok(None),
            _ if record.path.is_empty() => Status::Lost,
            _ if !record.is_whole => Status::Partial,
            _ if doubt.is_some() => Status::Unsure,
            _ => Status::Whole,
        };
        if let Some(failure) = failure {
            (reason, missing) = (Some(format!("it cannot be saved: {failure}")), Vec::new());
        } else if file.kind == Kind::Device {
            reason = Some("device nodes are not made".into());
        } else if record.is_whole {
            missing.clear();
        }
        let kind = match file.kind {
            _ if node.is_stream => "stream",
            Kind::Folder | Kind::Directory => "directory",
            Kind::File | Kind::Link => "file",
            Kind::Symlink => "symlink",
            Kind::Fifo => "fifo",
            Kind::Socket => "socket",
            Kind::Device => "device",
            Kind::Unknown => "unknown",
        };
        Ok(Some(Item {
            path: if id == ROOT {
                ".".into()
            } else {
                escape(&catalog.path(id))
            },
            kind,
            status,
            size: (file.kind == Kind::File).then_some(file.size),
            saved_as: (status != Status::Lost && !record.path.is_empty())
                .then(|| escape(&record.path)),
            deleted: catalog.is_below(id, DELETED),
            reason: reason.or(doubt.map(|doubt| doubt.text().into())),
            missing,
        }))
    }

    /// The bytes of the medium that are still needed, the most valuable first: descriptors, the
    /// data of files, and what may hide further files.
    pub fn needed(&self) -> Result<[Runs; 3]> {
        let (catalog, mut data) = (&self.survey.catalog, Runs::default());
        let block = self
            .survey
            .size
            .map_or(self.medium.sector(), |size| size.get().into());
        for id in catalog.ids().filter(|&id| catalog[id].kind == Kind::File) {
            let record = self.journal.get(catalog[id].key)?;
            data.extend(
                self.unread(id, &record.have)
                    .map(|(bytes, _)| enclosing(&bytes, block)),
            );
        }
        let mut rest = self.survey.unsearched.clone();
        (data.iter().chain(catalog.needed.iter())).for_each(|bytes| rest.remove(bytes));
        Ok([catalog.needed.clone(), data, rest])
    }

    /// Prints the list, and tells whether the volume has been rescued in full.
    pub fn write(&self, out: &mut dyn Write, as_json: bool) -> Result<bool> {
        let (catalog, notes) = (&self.survey.catalog, &self.survey.notes);
        let (mut totals, mut separator) = (Totals::default(), "");
        let mut is_complete = !catalog.hides_files && !self.medium.is_stopped();
        if as_json {
            write!(out, "{{\"files\":[")?;
        }
        for id in catalog.ids() {
            let Some(item) = self.item(id)? else { continue };
            *match item.status {
                Status::Whole => &mut totals.whole,
                Status::Unsure => &mut totals.unsure,
                Status::Partial => &mut totals.partial,
                Status::Lost => &mut totals.lost,
            } += 1;
            is_complete &= item.status == Status::Whole || item.deleted;
            if as_json {
                write!(out, "{separator}\n{}", serde_json::to_string(&item)?)?;
                separator = ",";
            } else {
                item.write(out)?;
            }
        }
        if as_json {
            let (notes, totals) = (
                serde_json::to_string(notes)?,
                serde_json::to_string(&totals)?,
            );
            writeln!(
                out,
                "\n],\n\"notes\":{notes},\n\"totals\":{totals},\n\"complete\":{is_complete}}}"
            )?;
            return Ok(is_complete);
        }
        writeln!(out)?;
        notes
            .iter()
            .try_for_each(|note| writeln!(out, "Note: {note}."))?;
        let Totals {
            whole,
            unsure,
            partial,
            lost,
        } = totals;
        writeln!(
            out,
            "{whole} whole, {unsure} unsure, {partial} partial, {lost} lost."
        )?;
        Ok(is_complete)
    }
}
