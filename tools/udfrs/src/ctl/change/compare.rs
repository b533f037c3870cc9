// SPDX-License-Identifier: GPL-2.0

//! How a file on the volume differs from the one that is to be added.

use super::{
    perform::owner,
    plan::{Attributes, Body},
};
use crate::{acl, mkfs::original::Original, text::escape_path};
use anyhow::{Context, Result};
use std::{collections::BTreeMap, ops::Range, os::unix::fs::FileExt};
use udfrs_core::{
    format::{
        address::FileBlock,
        error::{self, ErrorKind},
        name::Utf8,
        time::Timestamp,
    },
    inode::{Kind, Location},
    mount::File,
};

/// The blocks that are looked at together, where the original has a hole.
const PIECE: u64 = 512;

/// Reads `bytes` of `file`. What cannot be read equals nothing, so that it is replaced.
fn read(file: &File, bytes: Range<u64>) -> error::Result<Option<Vec<u8>>> {
    match file.read(bytes) {
        Err(error) if error.kind == ErrorKind::Io => Ok(None),
        result => result.map(Some),
    }
}

fn has_only_zeros(file: &File, mut blocks: Range<u64>) -> Result<bool> {
    while !blocks.is_empty() {
        let (size, hole) = file.with_node(|volume, node| {
            let has_extents = node.embedded().is_none();
            let run = has_extents.then(|| node.map(volume, FileBlock(blocks.start)));
            let hole = (run.transpose()?).filter(|run| matches!(run.location, Location::Hole));
            error::Result::Ok((volume.medium.block_size, hole))
        })?;
        let length = hole.as_ref().map_or(PIECE, |hole| hole.blocks);
        let end = blocks.end.min(blocks.start.saturating_add(length));
        if hole.is_none() {
            let bytes = read(file, size.bytes(blocks.start)..size.bytes(end))?;
            if bytes.is_none_or(|bytes| bytes.iter().any(|&byte| byte != 0)) {
                return Ok(false);
            }
        }
        blocks.start = end;
    }
    Ok(true)
}

fn has_data(file: &File, original: &Original, progress: &dyn Fn(u64)) -> Result<bool> {
    let size = file.with_node(|volume, _| volume.medium.block_size);
    let (data, mut same, mut piece) = (original.data(size), true, Vec::new());
    for hole in data.gaps(0..size.blocks(original.length)) {
        same = same && has_only_zeros(file, hole)?;
    }
    original.copy(data.iter(), size, |source, bytes| {
        if same {
            piece.resize((bytes.end - bytes.start) as usize, 0);
            (source.read_exact_at(&mut piece, bytes.start))
                .with_context(|| escape_path(original.path()))?;
            same = read(file, bytes)?.as_ref() == Some(&piece);
            progress(piece.len() as u64);
        }
        Ok(())
    })?;
    Ok(same)
}

/// Tells whether `file` is of the same kind as `body`, and holds the same. Sizes and times are not
/// trusted to show that.
pub(super) fn has_body(file: &File, body: &Body, progress: &dyn Fn(u64)) -> Result<bool> {
    let (kind, size) = file.with_node(|_, node| (node.kind(), node.size()));
    Ok(match (kind, &body.data) {
        _ if kind != body.kind => false,
        (Kind::Regular, Some(data)) => size == data.length && has_data(file, data, progress)?,
        (Kind::Regular, None) => size == 0,
        (Kind::Symlink, _) => {
            *file.with_node(|volume, node| node.link_target(volume, &Utf8))? == *body.target
        }
        _ => true,
    })
}

/// The xattrs of `file`, as a mount shows them. Streams that are too large for one are left out.
fn xattrs_of(file: &File) -> error::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    file.with_node(|volume, node| {
        let (mut names, mut xattrs) = (Vec::new(), BTreeMap::new());
        node.list_xattrs(volume, &Utf8, &mut |parts| names.push(parts.concat()))?;
        for name in names {
            let value = match node.xattr(volume, &Utf8, &name) {
                Err(error) if error.kind == ErrorKind::TooBig => None,
                value => value?,
            };
            xattrs.extend(value.map(|value| (name, value.to_vec())));
        }
        if let Some(access) = xattrs.get_mut(acl::ACCESS) {
            acl::apply_mode(access, node.attributes().mode);
        }
        Ok(xattrs)
    })
}

/// Tells whether `file` lacks any of the `wanted` attributes, and leaves in those only the changes
/// to its xattrs. The times of access and of change do not count, as copying alters them.
pub(super) fn reduce(file: &File, wanted: &mut Attributes, with_xattrs: bool) -> Result<bool> {
    if with_xattrs {
        let mut present = xattrs_of(file)?;
        (wanted.xattrs).retain(|(name, value)| present.remove(name) != *value);
        (wanted.xattrs).extend(present.into_keys().map(|name| (name, None)));
    }
    let has = file.with_node(|_, node| node.attributes());
    let modified = Timestamp::new(wanted.modified, 0).time();
    Ok(!wanted.xattrs.is_empty()
        || (has.mode, has.modified) != (wanted.mode, modified)
        || (has.uid, has.gid) != (owner(wanted.uid), owner(wanted.gid)))
}
