// SPDX-License-Identifier: GPL-2.0

//! The rules for a file entry.

use super::{
    names::may_be_named,
    walk::{Links, Path, Pending, Role, Walk},
};
use crate::{
    disc::{file::File, is_ours},
    finding::{Finding, Problem},
    fix::{Change, Fix},
    runs::run_at,
};
use udfrs_core::{
    format::{
        address::BlockAddress,
        entry::{file_type, STRATEGY_DIRECT},
        error::Error,
        integrity::usable_unique_id,
        name::Utf8,
        revision::UDF_2_00,
        symlink,
        tag::Tag,
        time::Timestamp,
    },
    volume::limit,
};

fn is_valid(time: &Timestamp) -> bool {
    let fractions = [
        time.centiseconds,
        time.hundreds_of_microseconds,
        time.microseconds,
    ];
    time.type_and_zone.get() >> 12 == 1
        && (1..=9999).contains(&time.year.get())
        && (1..=12).contains(&time.month)
        && (1..=31).contains(&time.day)
        && time.hour < 24
        && time.minute < 60
        && time.second < 60
        && fractions.iter().all(|&fraction| fraction < 100)
}

impl Walk<'_> {
    /// Reports `finding` about the entry of `file`, which `change` would repair.
    pub(super) fn fault(
        &mut self,
        file: &File,
        path: Path<'_>,
        mut finding: Finding,
        change: Change,
    ) {
        finding.ours = Some(is_ours(&file.entry.fields.end.implementation));
        self.report(path, finding.fix(Fix::Entry(file.address, change)));
    }

    pub(super) fn check_tag(
        &mut self,
        tag: &Tag,
        covers_all: bool,
        place: BlockAddress,
        path: Path<'_>,
    ) {
        let sealer = self.disc.sealer();
        let rules = [
            (!covers_all, "the CRC does not cover just the descriptor"),
            (
                tag.version.get() != sealer.version,
                "the version is not the volume's",
            ),
            (
                tag.serial.get() != sealer.serial,
                "the serial number is not the volume's",
            ),
        ];
        self.flag(path, Problem::TagForm, place, rules);
    }

    /// Checks a file on its first sight, with its attribute file, and claims its blocks.
    pub(super) fn visit(&mut self, file: &File, path: Path<'_>, role: Role) {
        self.entries.insert(run_at(file.address, 1));
        for &block in file.icb.iter().chain([&file.address]) {
            self.claim_structure(block);
        }
        if let Some(finding) = &file.outdated {
            self.report(path, finding.clone());
        }
        if let Some(damage) = file.damage {
            let finding = Finding::from_error(Problem::EntryDamaged, damage);
            self.fault(file, path, finding, Change::Reseal);
        }
        self.check_fields(file, path, role);
        self.check_extents(file, path);
        self.check_unique_id(file, path, role);
        let streams = file.entry.fields.stream_directory.target();
        match role {
            Role::Root | Role::Named => self.check_content(file, path),
            // A real stream has no streams. This may be an ordinary file that a damaged stream
            // directory points at, so its streams are checked too.
            Role::Stream(_) if streams.is_some() && !file.is_directory() => (),
            _ => return,
        }

        self.check_attributes(file, path);
        if let Some(address) = streams {
            match self.read_as(address, file_type::STREAM_DIRECTORY) {
                Ok(_) => self.pending.push(Pending {
                    address,
                    path: path.keep(),
                    role: Role::Stream(file.unique_id()),
                    parent: file.address,
                    offset: None,
                }),
                Err(error) => {
                    let finding = Finding::from_error(Problem::StreamsLost, error);
                    self.fault(file, path, finding, Change::DropStreams)
                }
            }
        }
        if file.is_directory() || streams.is_some() || file.link_count() != 1 {
            let links = Links {
                recorded: file.link_count(),
                found: 1,
                path: path.keep(),
            };
            self.links.insert(file.address, links);
        }
    }

    fn check_fields(&mut self, file: &File, path: Path<'_>, role: Role) {
        let (entry, place) = (&file.entry, file.location);
        let (fields, base) = (&entry.fields, &entry.fields.base);
        let block_size = self.disc.size.length();
        let length =
            block_size - entry.room(block_size) + fields.end.descriptors_length.get() as usize;
        if file.damage.is_none() {
            self.check_tag(
                &base.tag,
                Tag::SIZE + usize::from(base.tag.crc_length.get()) == length,
                place,
                path,
            );
        }

        let home = self.disc.partition(place.partition);
        let astray = home.is_ok_and(|home| home.is_physical())
            && self.disc.partitions.iter().any(|p| p.metadata().is_some());
        let has_parent = base.icb.parent_block.get() != 0 || base.icb.parent_partition.get() != 0;
        let has_records =
            base.record_format != 0 || base.record_display != 0 || base.record_length.get() != 0;
        let rules = [
            (
                entry.is_extended() && self.disc.revision() < UDF_2_00,
                "an extended entry before UDF 2.00",
            ),
            (
                base.icb.strategy.get() == STRATEGY_DIRECT && has_parent,
                "it has a parent ICB",
            ),
            (has_records, "it has a record format"),
            (
                role == Role::Named && entry.file_type() == file_type::UNSPECIFIED,
                "it has no file type",
            ),
            (astray, "it lies outside the metadata partition"),
        ];
        self.flag(path, Problem::EntryForm, place, rules);
        let times = [
            &fields.accessed,
            &fields.modified,
            &fields.changed,
            &fields.created,
        ];
        let rules = [(!times.into_iter().all(is_valid), "")];
        self.flag(path, Problem::TimeForm, place, rules);
        // Users may set times back. Only a creation time that a writer has made up is at fault.
        let [accessed, modified, changed, created] = times.map(Timestamp::time);
        let is_made_up = self.disc.is_mastered() || created == modified;
        let is_late = entry.is_extended() && accessed.min(modified).min(changed) < created;
        self.flag(
            path,
            Problem::TimeOrder,
            place,
            [(is_made_up && is_late, "")],
        );

        let is_stream = matches!(role, Role::Stream(_)) && !file.is_directory();
        let has_extras = fields.stream_directory.target().is_some()
            || fields.attribute_file.target().is_some()
            || !entry.attributes.is_empty();
        let rules = [
            (file.is_stream() != is_stream, "the stream flag is wrong"),
            (
                matches!(role, Role::Stream(_)) && has_extras,
                "it has streams or attributes of its own",
            ),
            (
                is_stream && file.link_count() != 1,
                "its link count is not 1",
            ),
        ];
        self.flag(path, Problem::StreamForm, place, rules);

        let (size, object) = (entry.size(), fields.object_size.get());
        if object < size || (object > size && fields.stream_directory.target().is_none()) {
            let finding = Finding::figure(Problem::ObjectSize, place, object, size);
            self.fault(file, path, finding, Change::Reseal);
        }
    }

    fn check_unique_id(&mut self, file: &File, path: Path<'_>, role: Role) {
        let id = file.unique_id();
        let (regular, detail) = match role {
            Role::Root => (id == 0, "the root's is not 0"),
            Role::Named => (
                usable_unique_id(id.min(i64::MAX as u64)) == id,
                "in the file entry",
            ),
            Role::Stream(owner) | Role::Attributes(owner) => (id == owner, "it is not the owner's"),
        };
        let rules = [(!regular, detail)];
        self.flag(path, Problem::UniqueIdReserved, file.location, rules);
        // A stream that a name in the tree leads to has its owner's ID.
        if role == Role::Named && regular && !file.is_stream() {
            self.totals.highest_id = self.totals.highest_id.max(id);
            self.ids.push(id);
            if self.known.ids.contains(&id) && !self.kept_ids.insert(id) {
                let finding = Finding::new(Problem::UniqueIdShared, file.location, id);
                self.fault(file, path, finding, Change::UniqueId);
            }
        }
    }

    /// Checks that a file in the tree is what its type says.
    fn check_content(&mut self, file: &File, path: Path<'_>) {
        let finding = match file.entry.file_type() {
            file_type::SYMLINK => {
                let data = self.disc.read_data(file, limit::SYMLINK_BYTES);
                let is_text = data
                    .as_ref()
                    .is_ok_and(|data| symlink::as_text(data).is_some());
                let rules = [(is_text, "the target of the link is plain text")];
                self.flag(path, Problem::EntryForm, file.location, rules);
                let target = data.and_then(|data| symlink::decode(&data, &Utf8));
                let error = match target {
                    Ok(target) if target.is_empty() => Error::corrupt("it has no target"),
                    Ok(_) => return,
                    Err(error) => error,
                };
                Finding::from_error(Problem::SymlinkDamaged, error.at(file.location))
            }
            kind if may_be_named(kind) => return,
            kind if file.is_directory() => {
                let finding = Finding::new(Problem::FileType, file.location, kind);
                return self.fault(file, path, finding, Change::MakeDirectory);
            }
            kind => Finding::new(Problem::FileType, file.location, kind),
        };
        self.fault(file, path, finding, Change::MakeRegular);
    }
}
