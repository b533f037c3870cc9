// SPDX-License-Identifier: GPL-2.0

//! Copying files of a volume to standard output.

use super::browse::Browser;
use crate::text::escape;
use anyhow::{bail, Context, Result};
use std::{
    ffi::OsString,
    io::{self, Read, Write},
    os::unix::ffi::OsStrExt,
};
use udfrs_core::{inode::Kind, namei::Node};

/// Writes the data of a file or stream, with zeros for its holes.
pub(super) fn write_out(browser: &Browser, node: &mut Node, out: &mut dyn Write) -> Result<()> {
    let (size, mut written) = (node.attributes().size, 0);
    let mut write = |offset: u64, piece: &[u8]| {
        io::copy(&mut io::repeat(0).take(offset - written), out)?;
        written = offset + piece.len() as u64;
        out.write_all(piece)
    };
    browser.read(node, &mut write)?;
    Ok(write(size, &[])?)
}

fn find_regular(browser: &Browser, path: &[u8]) -> Result<Node> {
    let (mut node, path) = (browser.find(path)?.node, escape(path));
    match node.kind() {
        Kind::Regular => Ok(node),
        Kind::Directory => bail!("{path}: it is a directory"),
        Kind::Symlink => {
            let target = escape(&browser.link_target(&mut node)?);
            bail!("{path}: it is a symbolic link to {target}")
        }
        _ => bail!("{path}: it is no regular file"),
    }
}

/// Writes the files at `paths` in turn. It ends at the first byte that cannot be read, so that what
/// was written is right.
pub fn cat(browser: &Browser, paths: &[OsString], out: &mut dyn Write) -> Result<()> {
    for path in paths.iter().map(|path| path.as_bytes()) {
        write_out(browser, &mut find_regular(browser, path)?, out).with_context(|| escape(path))?;
    }
    Ok(())
}
