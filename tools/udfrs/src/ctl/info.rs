// SPDX-License-Identifier: GPL-2.0

//! What a volume says about itself.

use super::{
    bridge::Bridge,
    medium::{self, MediumInfo},
};
use crate::{
    cli,
    disc::{
        partition::{Mapping, Partition},
        Disc, Locator,
    },
    finding::Findings,
    mkfs::names::uuid,
    runs::{Run, Runs},
    store::Source,
    text::{self, dstring, entity, escape, or_absent},
};
use anyhow::Result;
use serde::Serialize;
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

/// All that `udfrsctl info` reports of a volume.
#[derive(Serialize)]
pub struct VolumeInfo {
    label: String,
    uuid: Option<String>,
    revision: String,
    minimum_read_revision: Option<String>,
    minimum_write_revision: Option<String>,
    block_size: u32,
    blocks: u64,
    free_bytes: Option<u64>,
    files: Option<u32>,
    directories: Option<u32>,
    formatter: Option<String>,
    writer: String,
    state: &'static str,
    protection: &'static str,
    partitions: Vec<PartitionInfo>,
    map: Vec<Area>,
    sessions: Vec<Session>,
    bridge: Option<Bridge>,
}

#[derive(Serialize)]
struct PartitionInfo {
    kind: &'static str,
    access: &'static str,
    blocks: u32,
    free_blocks: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    spares_used: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    spares_left: Option<u32>,
}

#[derive(Serialize)]
struct Area {
    start: u64,
    blocks: u64,
    what: &'static str,
}

#[derive(Serialize)]
struct Session {
    start: u64,
    last_block: u64,
    label: String,
    mount_options: String,
}

#[derive(Serialize)]
struct Report<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    disc: Option<&'a MediumInfo>,
    #[serde(flatten)]
    volume: Option<&'a VolumeInfo>,
}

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

fn partition(
    source: &dyn Source,
    disc: &Disc<'_>,
    index: u16,
    partition: &Partition,
) -> PartitionInfo {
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
    let spares = partition
        .sparing()
        .map(|sparing| Spares::count(sparing.entries.iter()));
    PartitionInfo {
        kind,
        access,
        blocks: partition.length,
        free_blocks: free_blocks(source, disc, index),
        spares_used: spares.map(|spares| spares.used),
        spares_left: spares.map(|spares| spares.left),
    }
}

/// What lies where on the medium. The parts of a partition follow it.
fn map(disc: &Disc<'_>) -> Vec<Area> {
    let mut areas = Vec::new();
    let mut add = |what: &'static str, run: Run| {
        if !run.is_empty() {
            let (start, blocks) = (run.start, run.end - run.start);
            areas.push(Area {
                start,
                blocks,
                what,
            });
        }
    };
    for (what, extent) in [
        ("main descriptor sequence", &disc.anchor.main),
        ("reserve descriptor sequence", &disc.anchor.reserve),
        ("integrity sequence", &disc.logical.integrity),
    ] {
        add(what, disc.sectors_of(extent));
    }
    let recognition = disc.recognition(disc.session);
    if let (Some((first, _)), Some((last, _))) = (recognition.first(), recognition.last()) {
        let end = last.0 + disc.size.blocks(RECOGNITION_SIZE);
        add("recognition sequence", first.0..end);
    }
    for anchor in &disc.anchors {
        add("anchor", anchor.0..anchor.0 + 1);
    }
    if let Some(vat) = &disc.vat {
        add("VAT", vat.sector.0..vat.sector.0 + 1);
    }
    for partition in &disc.partitions {
        if partition.is_physical() {
            add("partition", partition.sectors());
        }
        if let Some(sparing) = partition.sparing() {
            let length = disc.size.blocks(sparing.map.table_size.get().into());
            for table in sparing.tables() {
                add("sparing table", table.0..table.0 + length);
            }
            for run in Runs::from_iter(sparing.spares()).iter() {
                add("spare packets", run);
            }
        }
        if let Some(metadata) = partition.metadata() {
            let copies = std::iter::zip(["metadata file", "metadata mirror"], &metadata.pieces);
            for (what, pieces) in copies.take(1 + usize::from(metadata.is_duplicated())) {
                for piece in pieces {
                    let start = partition.sectors().start + u64::from(piece.block);
                    add(what, start..start + u64::from(piece.length));
                }
            }
        }
    }
    areas.sort_by_key(|area| area.start);
    areas
}

/// Each session that holds a volume, with the options that mount it.
fn sessions(source: &dyn Source, current: &Disc<'_>) -> Vec<Session> {
    let open = |start: u64, last: Option<u64>| {
        let locator = Locator {
            block_size: Some(current.size),
            session: Some(start as u32),
            last_block: last.map(|last| last as u32),
            partition: None,
        };
        Disc::open(source, locator, &mut Findings::default()).ok()
    };
    let mut starts = vec![current.session.0];
    if let Some(first) = open(0, None) {
        starts.push(0);
        starts.extend(first.later_sessions().iter().map(|start| start.0));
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
        Some(Session {
            start,
            last_block: last,
            label: label(&disc),
            mount_options: options,
        })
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
        if medium.is_some() || found.is_some() {
            let report = Report {
                disc: medium.as_ref(),
                volume: found,
            };
            writeln!(out, "{:#}", cli::json(&report)?)?;
        }
    } else {
        if let Some(medium) = &medium {
            medium.print(out)?;
        }
        if let Some(info) = found {
            if medium.is_some() {
                writeln!(out)?;
            }
            info.print(out)?;
        }
    }
    out.flush()?;
    volume.map(drop)
}

/// Reads what the volume on `source` says about itself.
pub fn gather(source: &dyn Source, locator: Locator) -> Result<VolumeInfo> {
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
    let partitions = (0..)
        .zip(&disc.partitions)
        .map(|(index, found)| partition(source, &disc, index, found))
        .collect();
    let physical = (0..)
        .zip(&disc.partitions)
        .filter(|(_, found)| found.is_physical());
    let free: Option<u64> = physical
        .map(|(index, _)| free_blocks(source, &disc, index))
        .sum();
    Ok(VolumeInfo {
        label: label(&disc),
        uuid: primary.map(|primary| escape(uuid(&primary.set_identifier).as_bytes())),
        revision: text::revision(disc.revision()),
        minimum_read_revision: summary.and_then(|s| revision(s.minimum_read.get())),
        minimum_write_revision: summary.and_then(|s| revision(s.minimum_write.get())),
        block_size: disc.size.get(),
        blocks: disc.sectors(),
        free_bytes: free.map(|blocks| disc.size.bytes(blocks)),
        files: summary.map(|summary| summary.files.get()),
        directories: summary.map(|summary| summary.directories.get()),
        formatter: primary.map(|primary| escape(entity(&primary.implementation).as_bytes())),
        writer: escape(entity(&disc.writer()).as_bytes()),
        state,
        protection: protection(&disc),
        partitions,
        map: map(&disc),
        sessions: sessions(source, &disc),
        bridge: Bridge::of(&disc),
    })
}

impl VolumeInfo {
    fn print(&self, out: &mut dyn Write) -> io::Result<()> {
        const UNKNOWN: &str = "unknown";
        for (name, value) in [
            ("label:", self.label.clone()),
            ("uuid:", or_absent(self.uuid.as_ref(), UNKNOWN)),
            ("revision:", self.revision.clone()),
            (
                "minimum read revision:",
                or_absent(self.minimum_read_revision.as_ref(), UNKNOWN),
            ),
            (
                "minimum write revision:",
                or_absent(self.minimum_write_revision.as_ref(), UNKNOWN),
            ),
            ("block size:", self.block_size.to_string()),
            ("blocks:", self.blocks.to_string()),
            ("free bytes:", or_absent(self.free_bytes, UNKNOWN)),
            ("files:", or_absent(self.files, UNKNOWN)),
            ("directories:", or_absent(self.directories, UNKNOWN)),
            ("formatter:", or_absent(self.formatter.as_ref(), UNKNOWN)),
            ("writer:", self.writer.clone()),
            ("state:", self.state.into()),
            ("protection:", self.protection.into()),
        ] {
            writeln!(out, "{name:24}{value}")?;
        }
        writeln!(out, "\npartitions:")?;
        for (index, row) in self.partitions.iter().enumerate() {
            let free = or_absent(row.free_blocks, UNKNOWN);
            writeln!(
                out,
                "  {index}: {}, {}, {} blocks, {free} free",
                row.kind, row.access, row.blocks
            )?;
            if let (Some(used), Some(left)) = (row.spares_used, row.spares_left) {
                writeln!(out, "     spare packets: {used} used, {left} left")?;
            }
        }
        writeln!(out, "\nmap:\n  {:>10}  {:>10}", "start", "blocks")?;
        for row in &self.map {
            writeln!(out, "  {:>10}  {:>10}  {}", row.start, row.blocks, row.what)?;
        }
        writeln!(out, "\nsessions:")?;
        for row in &self.sessions {
            writeln!(out, "  \"{}\": mount -o {}", row.label, row.mount_options)?;
        }
        self.bridge.iter().try_for_each(|bridge| bridge.print(out))
    }
}
