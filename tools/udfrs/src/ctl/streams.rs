// SPDX-License-Identifier: GPL-2.0

//! The named streams of a file, including those that are too large for an xattr.

use super::{
    browse::{Browser, Found, NAMING},
    cat::write_out,
};
use crate::{cli, text::escape};
use anyhow::{Context, Result};
use serde::Serialize;
use std::io::Write;
use udfrs_core::{
    dir::Cursor,
    format::{address::BlockAddress, xattr::xattr_in},
    namei::Node,
};

#[derive(Serialize)]
struct StreamInfo {
    name: String,
    size: u64,
}

/// The name and address of each stream of `owner` that holds one of the sorted `xattrs`.
pub(super) fn holding(
    browser: &Browser,
    owner: &Node,
    xattrs: &[Vec<u8>],
) -> Result<Vec<(Vec<u8>, BlockAddress)>> {
    let (mut found, mut cursor) = (Vec::new(), Cursor::new(0));
    let Some(mut directory) = owner.stream_directory(&browser.volume)? else {
        return Ok(found);
    };
    while let Some(listed) = cursor.next(&mut directory, &browser.volume, NAMING)? {
        let xattr = xattr_in(&listed.name, listed.target.is_metadata);
        if xattr.is_some_and(|parts| xattrs.binary_search(&parts.concat()).is_ok()) {
            found.push((listed.name.to_vec(), listed.target.address));
        }
    }
    Ok(found)
}

/// Shows `visit` each stream of the file at `path` that can be read.
fn each(browser: &mut Browser, path: &[u8], mut visit: impl FnMut(Found)) -> Result<()> {
    let Found { path, node } = browser.find(path)?;
    if let Some(node) = node.stream_directory(&browser.volume)? {
        for listed in browser.list(&mut Found { path, node }) {
            if let Some(stream) = browser.load(listed) {
                visit(stream);
            }
        }
    }
    Ok(())
}

/// Prints the size and name of each stream of the file at `path`.
pub fn list(browser: &mut Browser, path: &[u8], json: bool, out: &mut dyn Write) -> Result<()> {
    let mut streams = Vec::new();
    each(browser, path, |stream| {
        streams.push(StreamInfo {
            name: escape(stream.name()),
            size: stream.node.attributes().size,
        });
    })?;
    if json {
        return Ok(writeln!(out, "{:#}", cli::json(&streams)?)?);
    }
    for StreamInfo { name, size } in streams {
        writeln!(out, "{size:>12} {name}")?;
    }
    Ok(())
}

/// Writes the data of the stream called `name` of the file at `path`.
pub fn copy(browser: &mut Browser, path: &[u8], name: &[u8], out: &mut dyn Write) -> Result<()> {
    let mut found = None;
    each(browser, path, |stream| {
        if stream.name() == name {
            found.get_or_insert(stream.node);
        }
    })?;
    let mut stream = found.with_context(|| format!("{}: no such stream", escape(name)))?;
    write_out(browser, &mut stream, out)
}
