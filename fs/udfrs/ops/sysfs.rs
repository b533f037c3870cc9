// SPDX-License-Identifier: GPL-2.0

//! The files in `/sys/fs/udfrs/DEVICE`.

use super::{mount::Mount, Udfrs};
use crate::{engine::Mode, volume::partition::PartitionKind};
use core::{fmt::Write, ops::ControlFlow};
use kernel::prelude::*;
use kernel_fs::{errno::ENODATA, sysfs::Attribute};

pub(super) const ATTRIBUTES: &[Attribute<Udfrs>] = &[
    Attribute {
        name: c"revision",
        is_visible: |_| true,
        show: |mount, out| {
            let [major, minor] = mount.volume().revision().to_be_bytes();
            Ok(write!(out, "{major:x}.{minor:02x}")?)
        },
    },
    Attribute {
        name: c"partitions",
        is_visible: |_| true,
        show: partitions,
    },
    Attribute {
        name: c"state",
        is_visible: |_| true,
        show: state,
    },
    Attribute {
        name: c"errors",
        is_visible: |_| true,
        show: |mount, out| number(out, mount.disk().log.count()),
    },
    Attribute {
        name: c"generation",
        is_visible: |mount| mount.volume().has_generations(),
        show: generation,
    },
    Attribute {
        name: c"spares_used",
        is_visible: has_spares,
        show: |mount, out| number(out, mount.volume().medium.spares().ok_or(ENODATA)?.used),
    },
    Attribute {
        name: c"spares_left",
        is_visible: has_spares,
        show: |mount, out| number(out, mount.volume().medium.spares().ok_or(ENODATA)?.left),
    },
];

fn has_spares(mount: &Mount) -> bool {
    mount.volume().medium.spares().is_some()
}

fn number(out: &mut dyn Write, value: impl Into<u64>) -> Result {
    Ok(write!(out, "{}", value.into())?)
}

fn partitions(mount: &Mount, out: &mut dyn Write) -> Result {
    for (index, partition) in mount.volume().partitions().iter().enumerate() {
        out.write_str(if index == 0 { "" } else { " " })?;
        out.write_str(match partition.kind() {
            PartitionKind::Plain => "plain",
            PartitionKind::Sparable => "sparable",
            PartitionKind::Virtual => "virtual",
            PartitionKind::Metadata => "metadata",
            PartitionKind::Unusable => "unusable",
        })?;
    }
    Ok(())
}

fn state(mount: &Mount, out: &mut dyn Write) -> Result {
    Ok(out.write_str(match mount.engine().mode() {
        Mode::ReadOnly => "read-only",
        Mode::Writable => "writable",
        Mode::Halted => "damaged",
        Mode::Stalled | Mode::Dead => "failed",
    })?)
}

/// It is counted only when asked for, as on a disc of another system that reads every VAT.
fn generation(mount: &Mount, out: &mut dyn Write) -> Result {
    let mut newest = 0;
    let found = mount.volume().generations(&mut |generation| {
        newest = generation.number;
        ControlFlow::Break(())
    });
    // Anyone may read the file, so it must not be able to stop the writing.
    found.map_err(|error| mount.disk().log.report(error))?;
    number(out, newest)
}
