// SPDX-License-Identifier: GPL-2.0

//! The xattrs of files of the host, which become the same streams as the driver makes.

use super::{
    layout::Layout,
    tree::{Child, Content, Node, Tree},
};
use crate::{
    acl,
    text::{escape, escape_path},
};
use anyhow::{bail, ensure, Context, Result};
use rustix::{buffer::spare_capacity, fs, io::Errno};
use std::{
    io,
    path::{Path, PathBuf},
};
use udfrs_core::format::{
    entry::{file_type, flag},
    fid::Fid,
    name::{Name, Utf8},
    revision::UDF_2_00,
    xattr::{StreamName, VALUE_MAX},
};

/// The xattrs of one file.
pub(crate) struct Xattrs {
    path: PathBuf,
    /// Names and values, in the order of the names.
    values: Vec<(Vec<u8>, rustix::io::Result<Vec<u8>>)>,
}

impl Xattrs {
    /// Reads those of the file at `path`, if it has any.
    pub(crate) fn read(path: &Path) -> io::Result<Option<Self>> {
        // Linux allows a list of names to be as long as a value.
        let mut buffer = Vec::with_capacity(VALUE_MAX as usize);
        match fs::llistxattr(path, spare_capacity(&mut buffer)) {
            Ok(0) | Err(Errno::OPNOTSUPP) => return Ok(None),
            listed => listed?,
        };
        let names = buffer.split(|&byte| byte == 0);
        let mut names: Vec<_> = names.filter(|n| !n.is_empty()).map(Vec::from).collect();
        names.sort_unstable();
        names.dedup();
        let read = |name: Vec<u8>| {
            buffer.clear();
            let found = fs::lgetxattr(path, &name[..], spare_capacity(&mut buffer));
            (name, found.map(|_| buffer.clone()))
        };
        Ok(Some(Self {
            path: path.into(),
            values: names.into_iter().map(read).collect(),
        }))
    }

    /// Leaves them all out, because the user has asked for that.
    pub(crate) fn discard(self, owner: &mut Node) {
        for (name, value) in &self.values {
            do_without(owner, name, value);
        }
    }

    /// Returns those that a volume can hold, which is none if there is an `obstacle`. `left_out` is
    /// given a line for each of the others.
    pub(crate) fn sift(
        self,
        owner: &mut Node,
        obstacle: Option<&str>,
        mut left_out: impl FnMut(String),
    ) -> Vec<Kept> {
        let mut kept = Vec::new();
        for (name, value) in self.values {
            let fid = obstacle.map_or_else(|| stream_name(&name, owner), |why| bail!("{why}"));
            let cause = match (fid, &value) {
                (Ok(fid), Ok(value)) => {
                    let value = value.clone();
                    kept.push(Kept { name, value, fid });
                    continue;
                }
                (Err(error), _) => error.to_string(),
                (_, Err(Errno::TOOBIG)) => "it is too large to read as an xattr".into(),
                (_, Err(error)) => error.to_string(),
            };
            let mode = owner.mode;
            do_without(owner, &name, &value);
            let (path, name) = (escape_path(&self.path), escape(&name));
            let mut line = format!("{path}: {name} is left out: {cause}");
            if owner.mode != mode {
                line += &format!("; the mode is narrowed to {:04o}", owner.mode);
            }
            left_out(line);
        }
        kept
    }
}

/// Gives `owner` the mode that is safe without the xattr called `name`.
fn do_without(owner: &mut Node, name: &[u8], value: &rustix::io::Result<Vec<u8>>) {
    if name == acl::ACCESS {
        owner.mode = acl::narrowed(owner.mode, value.as_deref().unwrap_or(&[]));
    }
}

/// The recorded name and the file characteristics of a stream.
type StreamFid = (Vec<u8>, u8);

/// An xattr that a volume can hold.
pub(crate) struct Kept {
    pub(crate) name: Vec<u8>,
    pub(crate) value: Vec<u8>,
    fid: StreamFid,
}

/// Why an early volume holds no xattrs.
pub(crate) const TOO_EARLY: &str = "xattrs need UDF 2.00 or later";

/// The directory entry for the xattr called `name` of `owner`, or why there can be none.
fn stream_name(name: &[u8], owner: &Node) -> Result<StreamFid> {
    ensure!(owner.links < u16::MAX, "the file has too many links");
    StreamName::of(name)?.context("no stream holds this kind of xattr")?;
    let stream = StreamName::changeable(name)?;
    let recorded = Name::encode_file_name(&stream.name, &Utf8)?.to_vec();
    Ok((recorded, if stream.metadata { Fid::METADATA } else { 0 }))
}

impl Tree {
    /// Leaves out all xattrs, because the user has asked for that.
    pub fn drop_xattrs(&mut self) {
        for (node, xattrs) in std::mem::take(&mut self.xattrs) {
            xattrs.discard(&mut self.nodes[node]);
        }
    }

    /// Turns the xattrs into streams. Returns a line for each that has to be left out.
    pub(super) fn add_streams(&mut self, layout: &Layout) -> Vec<String> {
        let obstacle = if layout.revision < UDF_2_00 {
            Some(TOO_EARLY)
        } else {
            (!layout.extended).then_some("xattrs need extended file entries")
        };
        let mut left_out = Vec::new();
        for (node, xattrs) in std::mem::take(&mut self.xattrs) {
            let streams = xattrs.sift(&mut self.nodes[node], obstacle, |line| left_out.push(line));
            if !streams.is_empty() {
                self.add_stream_directory(node, streams);
            }
        }
        left_out
    }

    fn add_stream_directory(&mut self, owner: usize, streams: Vec<Kept>) {
        let (directory, file) = (self.nodes.len(), &self.nodes[owner]);
        // A stream and its directory repeat what the owner says of itself (UDF 3.3.5.1).
        let like_owner = |kind: u8, content: Content, parent: usize| Node {
            mode: file.mode & 0o777,
            uid: file.uid,
            gid: file.gid,
            times: file.times,
            id: file.id,
            parent,
            ..Node::new(kind, content, file.times[1])
        };
        let (mut children, mut nodes) = (Vec::new(), Vec::new());
        for (Kept { value, fid, .. }, node) in streams.into_iter().zip(directory + 1..) {
            let (name, characteristics) = fid;
            children.push(Child {
                name,
                node,
                id: file.id,
                characteristics,
            });
            nodes.push(Node {
                flags: flag::STREAM,
                links: 1,
                ..like_owner(file_type::REGULAR, Content::Bytes(value), directory)
            });
        }
        let names = Content::Directory(children);
        // No FID names a stream directory, so its link count is 0. Its parent entry counts as a
        // link to the owner.
        let names = like_owner(file_type::STREAM_DIRECTORY, names, owner);
        self.nodes.push(names);
        self.nodes.extend(nodes);
        let file = &mut self.nodes[owner];
        file.streams = Some(directory);
        file.links += 1;
    }
}
