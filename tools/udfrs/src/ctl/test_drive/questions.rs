// SPDX-License-Identifier: GPL-2.0

//! Replies that udfrs acts on, in the drive's own numbers, for whoever reads a bug report.

use super::trace::sense_codes;
use anyhow::{bail, Result};
use std::time::Duration;
use udfrs_core::media::mmc::{Data, Reply, Transport};

const READ_FORMAT_CAPACITIES: u8 = 0x23;
const GET_CONFIGURATION: u8 = 0x46;
const READ_DISC_INFORMATION: u8 = 0x51;
const READ_TRACK_INFORMATION: u8 = 0x52;
const MODE_SENSE: u8 = 0x5a;

/// Sends a ten-byte command that starts with `head`, for a reply of at most `length` bytes.
fn ask(transport: &dyn Transport, head: &[u8], length: u16) -> Result<Vec<u8>> {
    let (mut cdb, mut reply) = ([0; 10], vec![0; length.into()]);
    cdb[..head.len()].copy_from_slice(head);
    cdb[7..9].copy_from_slice(&length.to_be_bytes());
    match transport.execute(&cdb, Data::In(&mut reply), Duration::from_secs(100)) {
        Reply::Good(moved) => reply.truncate(moved),
        Reply::Check(sense) => bail!(sense_codes(&sense)),
        Reply::Busy => bail!("the drive is busy"),
        Reply::Lost => bail!("the drive does not answer"),
    }
    Ok(reply)
}

/// Asks for no more than the drive has, on which some USB bridges hang. The reply starts with
/// `field` bytes that count the others.
fn ask_exactly(transport: &dyn Transport, head: &[u8], field: usize) -> Result<Vec<u8>> {
    const LONGEST: u64 = 4096;
    let start = ask(transport, head, 8)?;
    let rest = (start.iter().take(field)).fold(0, |rest, &byte| (rest << 8) | u64::from(byte));
    let length = (field as u64 + rest).min(LONGEST).next_multiple_of(2);
    ask(transport, head, length as u16)
}

fn hex(bytes: &[u8]) -> String {
    let pairs: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    pairs.join(" ")
}

/// Lists the codes at the start of `entries`, with a star on those that apply to the disc.
fn codes<'a>(entries: impl Iterator<Item = &'a [u8]>) -> String {
    let code = |entry: &[u8]| {
        let star = if entry[2] & 1 != 0 { "*" } else { "" };
        format!("{:x}{star}", u16::from_be_bytes([entry[0], entry[1]]))
    };
    entries.map(code).collect::<Vec<_>>().join(" ")
}

/// The drive's feature descriptors, each of four bytes or more.
fn descriptors(transport: &dyn Transport) -> Result<Vec<Vec<u8>>> {
    let reply = ask_exactly(transport, &[GET_CONFIGURATION], 4)?;
    let (mut rest, mut found) = (reply.get(8..).unwrap_or_default(), Vec::new());
    while let Some((descriptor, after)) =
        (rest.get(3)).and_then(|&length| rest.split_at_checked(4 + usize::from(length)))
    {
        found.push(descriptor.to_vec());
        rest = after;
    }
    Ok(found)
}

/// Only their codes, as the data of some is a serial number.
pub fn features(transport: &dyn Transport) -> Result<String> {
    Ok(codes(descriptors(transport)?.iter().map(Vec::as_slice)))
}

pub fn profiles(transport: &dyn Transport) -> Result<String> {
    let descriptors = descriptors(transport)?;
    let list = descriptors.iter().filter(|found| found[..2] == [0, 0]);
    Ok(codes(list.flat_map(|list| list[4..].chunks_exact(4))))
}

/// The header, and the page as far as its packet size.
pub fn write_parameters(transport: &dyn Transport) -> Result<String> {
    let reply = ask_exactly(transport, &[MODE_SENSE, 0x08, 0x05], 2)?;
    Ok(hex(&reply[..reply.len().min(24)]))
}

/// The part that comes before the disc's identification.
pub fn disc_information(transport: &dyn Transport) -> Result<String> {
    let reply = ask(transport, &[READ_DISC_INFORMATION], 34)?;
    Ok(hex(&reply[..reply.len().min(12)]))
}

pub fn track_information(transport: &dyn Transport, track: u16) -> Result<String> {
    let [high, low] = track.to_be_bytes();
    ask(transport, &[READ_TRACK_INFORMATION, 1, 0, 0, high, low], 36).map(|reply| hex(&reply))
}

/// The sectors and the type of the present format, and then of each that is offered.
pub fn formats(transport: &dyn Transport) -> Result<String> {
    let reply = ask(transport, &[READ_FORMAT_CAPACITIES], 252)?;
    let count = reply.get(3).map_or(0, |&length| usize::from(length) / 8);
    let descriptors = reply.get(4..).unwrap_or_default().chunks_exact(8);
    let describe = |(index, at): (usize, &[u8])| {
        let sectors = u32::from_be_bytes([at[0], at[1], at[2], at[3]]);
        match index {
            0 => format!("{sectors} blocks in state {}", at[4] & 3),
            _ => format!("{:02x}h: {sectors}", at[4] >> 2),
        }
    };
    let formats: Vec<_> = descriptors.take(count).enumerate().map(describe).collect();
    Ok(formats.join(", "))
}
