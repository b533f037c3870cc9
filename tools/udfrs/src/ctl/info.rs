// SPDX-License-Identifier: GPL-2.0

//! What a volume says about itself.

use super::medium;
use crate::{
    disc::{
        partition::{Mapping, Partition},
        Disc, Locator,
    },
    finding::Findings,
    mkfs::names::uuid,
    runs::{Run, Runs},
    store::Source,
    text::{self, dstring, entity, escape},
};
use anyhow::Result;
use serde_json::{json, Value};
use std::io::{self, Write};
use udfrs_core::format::{
    address::Sector,
    descriptor::{access, PrimaryVolume, RECOGNITION_SIZE},
    ident::EntityId,
    integrity::Integrity,
    partition::Spares,
    tag::id,
};
use udfrs_core::media::mmc::Status;

/// The write protection of a volume, in a word.
pub fn protection(disc: &Disc<'_>) -> &'static str {
    match disc.protection() {
        0 => "off",
        EntityId::SOFT_PROTECT => "on",
        _ => "permanent",
    }
}

/// The label of a volume, fit to print.
pub fn label(disc: &Disc<'_>) -> String {
    escape(dstring(&disc.label()).as_bytes())
}

fn free_blocks(source: &dyn Source, disc: &Disc<'_>, index: u16) -> Option<u64> {
    if let Some(vat) = &disc.vat {
        if !disc.partition(index).ok()?.is_physical() {
            return None;
        }
        let end = disc.partitions[0].sectors().end;
        let Some(optical) = source.optical().filter(|at| at.disc().is_write_once()) else {
            return (disc.anchors.len() < 2).then(|| end.saturating_sub(vat.sector.0 + 1));
        };
        let track = optical.drive().track(optical.disc().last_track).ok()?;
        let is_final = optical.disc().status == Status::Complete;
        let free = if is_final { 0 } else { track.free };
        return Some(free.min(end.saturating_sub(track.next.0)));
    }
    let (free, _) = disc.integrity.as_ref()?.figures(index)?;
    (free != Integrity::UNKNOWN).then_some(free.into())
}

fn partition(source: &dyn Source, disc: &Disc<'_>, index: u16, partition: &Partition) -> Value {
    let kind = match &partition.mapping {
        Mapping::Plain => "plain",
        Mapping::Sparable(_) => "sparable",
        Mapping::Virtual(_) => "virtual",
        Mapping::Metadata(metadata) if metadata.is_duplicated() => "duplicated metadata",
        Mapping::Metadata(_) => "metadata",
        Mapping::Unusable => "unknown",
    };
    let access = match partition.access() {
        access::PSEUDO_OVERWRITABLE => "pseudo-overwritable",
        access::READ_ONLY => "read-only",
        access::WRITE_ONCE => "write-once",
        access::REWRITABLE => "rewritable",
        access::OVERWRITABLE => "overwritable",
        _ => "unknown access",
    };
    let mut row = json!({"kind": kind, "access": access, "blocks": partition.length, "free_blocks": free_blocks(source, disc, index)});
    if let Some(sparing) = partition.sparing() {
        let spares = Spares::count(sparing.entries.iter());
        (row["spares_used"], row["spares_left"]) = (spares.used.into(), spares.left.into());
    }
    row
}

/// What lies where on the medium. The parts of a partition follow it.
fn map(disc: &Disc<'_>) -> Vec<Value> {
    let mut areas: Vec<(Run, &str)> = vec![
        (
            disc.sectors_of(&disc.anchor.main),
            "main descriptor sequence",
        ),
        (
            disc.sectors_of(&disc.anchor.reserve),
            "reserve descriptor sequence",
        ),
        (
            disc.sectors_of(&disc.logical.integrity),
            "integrity sequence",
        ),
    ];
    let recognition = disc.recognition(disc.session);
    if let (Some((first, _)), Some((last, _))) = (recognition.first(), recognition.last()) {
        areas.push((
            first.0..last.0 + disc.size.blocks(RECOGNITION_SIZE),
            "recognition sequence",
        ));
    }
    areas.extend(disc.anchors.iter().map(|at| (at.0..at.0 + 1, "anchor")));
    areas.extend(
        disc.vat
            .iter()
            .map(|vat| (vat.sector.0..vat.sector.0 + 1, "VAT")),
    );
    for partition in &disc.partitions {
        areas.extend(
            partition
                .is_physical()
                .then(|| (partition.sectors(), "partition")),
        );
        if let Some(sparing) = partition.sparing() {
            let length = disc.size.blocks(sparing.map.table_size.get().into());
            areas.extend(
                sparing
                    .tables()
                    .map(|at| (at.0..at.0 + length, "sparing table")),
            );
            let spares: Runs = sparing.spares().collect();
            areas.extend(spares.iter().map(|run| (run, "spare packets")));
        }
        if let Some(metadata) = partition.metadata() {
            let copies = metadata
                .pieces
                .iter()
                .zip(["metadata file", "metadata mirror"]);
            for (pieces, what) in copies.take(1 + usize::from(metadata.is_duplicated())) {
                let start = |block: u32| partition.sectors().start + u64::from(block);
                areas.extend(
                    pieces
                        .iter()
                        .map(|p| (start(p.block)..start(p.block) + u64::from(p.length), what)),
                );
            }
        }
    }
    areas.retain(|(run, _)| !run.is_empty());
    areas.sort_by_key(|(run, _)| run.start);
    let describe = |(run, what): (Run, &str)| json!({"start": run.start, "blocks": run.end - run.start, "what": what});
    areas.into_iter().map(describe).collect()
}

/// Each session that holds a volume, with the options that mount it.
fn sessions(source: &dyn Source, current: &Disc<'_>) -> Vec<Value> {
    let open = |start: u64, last: Option<u64>| {
        let locator = Locator {
            block_size: Some(current.size),
            session: Some(start as u32),
            last_block: last.map(|last| last as u32),
        };
        Disc::open(source, locator, &mut Findings::default()).ok()
    };
    let mut starts = vec![current.session.0];
    if let Some(first) = open(0, None) {
        starts.extend(
            first
                .later_sessions()
                .iter()
                .map(|start| start.0)
                .chain([0]),
        );
    }
    starts.sort_unstable();
    starts.dedup();
    // A drive is slow to read the gap between two sessions.
    let recorded = |next| source.optical()?.drive().last_recorded_before(next).ok()?;
    let ends = (starts.iter().skip(1))
        .map(|&next| Some(recorded(Sector(next)).map_or(next - 1, |last| last.0)))
        .chain([None]);
    let describe = |(&start, end): (&u64, Option<u64>)| {
        let disc = open(start, end)?;
        let last = disc.vat.as_ref().map_or(disc.last, |vat| vat.sector).0;
        let options = format!("ro,bs={},session={start},lastblock={last}", disc.size.get());
        Some(
            json!({"start": start, "last_block": last, "label": label(&disc), "mount_options": options}),
        )
    };
    starts.iter().zip(ends).filter_map(describe).collect()
}

/// Reports on the disc, if `source` is a drive, and on the volume. Fails after the first if the
/// disc holds something else.
pub fn show(
    source: &dyn Source,
    locator: Locator,
    as_json: bool,
    out: &mut dyn Write,
) -> Result<()> {
    let medium = source.optical().map(medium::gather).transpose()?;
    let is_blank = medium.is_some() && source.size() == 0;
    let volume = (!is_blank).then(|| gather(source, locator)).transpose();
    let found = volume.as_ref().ok().and_then(Option::as_ref);
    if as_json {
        let mut info = found.cloned().unwrap_or_default();
        if let Some(medium) = medium {
            info["disc"] = medium;
        }
        if !info.is_null() {
            writeln!(out, "{info:#}")?;
        }
    } else {
        if let Some(medium) = &medium {
            medium::print(out, medium)?;
        }
        if let Some(info) = found {
            if medium.is_some() {
                writeln!(out)?;
            }
            print(out, info)?;
        }
    }
    out.flush()?;
    volume.map(drop)
}

/// All that `udfrsctl info` reports of a volume.
pub fn gather(source: &dyn Source, locator: Locator) -> Result<Value> {
    let disc = Disc::open(source, locator, &mut Findings::default())?;
    let primary = disc
        .descriptor(id::PRIMARY_VOLUME)
        .map(|found| found.get::<PrimaryVolume>());
    let summary = disc.summary();
    let revision = |revision: u16| (revision != 0).then(|| text::revision(revision));
    let state = match (disc.state().open, &disc.integrity) {
        (true, _) => "open",
        (false, None) if disc.vat.is_none() => "unknown",
        _ => "closed",
    };
    let partitions: Vec<Value> = (0..)
        .zip(&disc.partitions)
        .map(|(index, found)| partition(source, &disc, index, found))
        .collect();
    let physical = (0..)
        .zip(&disc.partitions)
        .filter(|(_, found)| found.is_physical());
    let free: Option<u64> = physical
        .map(|(index, _)| free_blocks(source, &disc, index))
        .sum();
    Ok(json!({
        "label": label(&disc),
        "uuid": primary.map(|primary| escape(uuid(&primary.set_identifier).as_bytes())),
        "revision": text::revision(disc.revision()),
        "minimum_read_revision": summary.and_then(|s| revision(s.minimum_read.get())),
        "minimum_write_revision": summary.and_then(|s| revision(s.minimum_write.get())),
        "block_size": disc.size.get(),
        "blocks": disc.sectors(),
        "free_bytes": free.map(|blocks| disc.size.bytes(blocks)),
        "files": summary.map(|summary| summary.files.get()),
        "directories": summary.map(|summary| summary.directories.get()),
        "formatter": primary.map(|primary| escape(entity(&primary.implementation).as_bytes())),
        "writer": escape(entity(&disc.writer()).as_bytes()),
        "state": state,
        "protection": protection(&disc),
        "partitions": partitions,
        "map": map(&disc),
        "sessions": sessions(source, &disc),
    }))
}

/// Prints what [`gather`] returns, for people.
fn print(out: &mut dyn Write, info: &Value) -> io::Result<()> {
    let plain = |value: &Value| match value {
        Value::String(text) => text.clone(),
        Value::Null => "unknown".into(),
        other => other.to_string(),
    };
    for key in [
        "label",
        "uuid",
        "revision",
        "minimum_read_revision",
        "minimum_write_revision",
        "block_size",
        "blocks",
        "free_bytes",
        "files",
        "directories",
        "formatter",
        "writer",
        "state",
        "protection",
    ] {
        writeln!(
            out,
            "{:24}{}",
            key.replace('_', " ") + ":",
            plain(&info[key])
        )?;
    }
    let rows = |key: &str| info[key].as_array().into_iter().flatten();
    writeln!(out, "\npartitions:")?;
    for (index, row) in rows("partitions").enumerate() {
        let [kind, access, blocks, free] =
            ["kind", "access", "blocks", "free_blocks"].map(|key| plain(&row[key]));
        writeln!(
            out,
            "  {index}: {kind}, {access}, {blocks} blocks, {free} free"
        )?;
        if let (Some(used), Some(left)) = (row.get("spares_used"), row.get("spares_left")) {
            writeln!(out, "     spare packets: {used} used, {left} left")?;
        }
    }
    writeln!(out, "\nmap:\n  {:>10}  {:>10}", "start", "blocks")?;
    for row in rows("map") {
        let [start, blocks, what] = ["start", "blocks", "what"].map(|key| plain(&row[key]));
        writeln!(out, "  {start:>10}  {blocks:>10}  {what}")?;
    }
    writeln!(out, "\nsessions:")?;
    for row in rows("sessions") {
        writeln!(
            out,
            "  \"{}\": mount -o {}",
            plain(&row["label"]),
            plain(&row["mount_options"])
        )?;
    }
    Ok(())
}
