// SPDX-License-Identifier: GPL-2.0

//! The file set sequence.

use super::{file::File, Disc};
use crate::{
    finding::{Finding, Findings, Problem},
    fix::Fix,
    runs::run_at,
    text::dstring,
};
use udfrs_core::{
    format::{
        address::BlockAddress,
        descriptor::{FileSet, VolumeInformation},
        entry::file_type,
        error::{Error, Result},
        ident::known,
        tag::{id, Tag},
        view,
    },
    volume::limit,
};

impl Disc<'_> {
    fn read_file_set(&self, address: BlockAddress) -> Result<FileSet> {
        self.decode(address, |block| {
            Tag::require(block, address.block.into(), id::FILE_SET)?;
            view(block, 0).copied()
        })
    }

    /// Reads the root, or the system stream directory, as `kind` says.
    pub fn read_top(&self, address: BlockAddress, kind: u8) -> Result<File> {
        let file = self.read_file(address)?;
        let system = self
            .file_set
            .and_then(|(_, set)| set.system_streams.target());
        let fits = match file.entry.file_type() {
            file_type::STREAM_DIRECTORY if self.belongs_to_a_file(&file) => false,
            found if found == kind => true,
            // The driver accepts a root with this wrong type, unless it is the system stream
            // directory.
            file_type::STREAM_DIRECTORY => system != Some(address),
            _ => false,
        };
        if fits {
            Ok(file)
        } else {
            Err(Error::corrupt("a file of another kind is there").at(address))
        }
    }

    fn is_terminator(&self, address: BlockAddress) -> bool {
        let verify = |block: &[u8]| Tag::require(block, address.block.into(), id::TERMINATOR);
        self.decode(address, verify).is_ok()
    }

    pub(crate) fn load_file_set(&mut self, findings: &mut Findings) {
        let rank = |set: &FileSet| (set.number.get(), set.descriptor_number.get());
        let (mut extent, mut index) = (self.logical.file_set, 0);
        for _ in 0..limit::SEQUENCE_BLOCKS {
            let address = extent.address() + index;
            let blocks = self.size.blocks(extent.bytes().into()).max(1);
            if index == 0 && self.contains(address, blocks) {
                self.reserved.insert(run_at(address, blocks));
            }
            let set = match self.read_file_set(address) {
                Ok(set) if index < blocks => set,
                Err(error) if self.file_set.is_none() => {
                    let fix = self.contains(address, 1).then_some(Fix::FileSet);
                    return findings
                        .add(Finding::from_error(Problem::FileSetDamaged, error).fix(fix));
                }
                _ => {
                    if let Some(sector) = self.sector(address, 0).ok().filter(|_| index < blocks) {
                        let block = self.decode(address, |block| Ok(block.to_vec()));
                        let end = self.check_end(id::FILE_SET, block, sector, address.block);
                        end.into_iter().for_each(|finding| findings.add(finding));
                    }
                    // Some writers put a terminator just past the extent.
                    if self.is_terminator(address) {
                        self.reserved.insert(run_at(address, 1));
                    }
                    break;
                }
            };
            if self
                .file_set
                .is_none_or(|(_, best)| rank(&best) < rank(&set))
            {
                self.file_set = Some((address, set));
            }
            if set.next.target().is_some() {
                extent = set.next;
                index = 0;
            } else {
                index += 1;
            }
        }

        let Some((address, set)) = self.file_set else {
            return;
        };
        let detail = "the domain of the file set is not UDF's";
        let broken = !set.domain.is(known::DOMAIN);
        findings.add_if(broken, Problem::DescriptorForm, address, detail);
        let information = self
            .descriptors
            .iter()
            .filter(|d| d.is_volume_information());
        let mut copies = information
            .map(|d| d.get::<VolumeInformation>().label)
            .chain([set.label]);
        let differ = copies.any(|copy| dstring(&copy) != dstring(&self.logical.label));
        let broken = differ && self.vat.is_none();
        findings.add_if(broken, Problem::LabelsDiffer, address, "");
    }
}
