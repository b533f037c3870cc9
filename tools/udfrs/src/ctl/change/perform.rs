// SPDX-License-Identifier: GPL-2.0

//! Carrying out the steps of a plan on a mounted volume.
//!
//! A file is written without a name, and gets one when it is whole. So wherever the work is cut
//! off, each name leads to what it led to before, or to all of the new file.

use super::plan::{Action, Attributes, Body, Place};
use crate::{acl, mkfs::original::Original, store, text::escape_path};
use anyhow::{Context, Result};
use std::{os::unix::fs::FileExt, rc::Rc};
use udfrs_core::{
    format::entry::NO_OWNER,
    inode::{Kind, Update},
    mount::{File, Mount, Target},
    namei::NewFile,
};

/// Opens the file at `place`, if there is one. Symbolic links are not followed.
pub(super) fn find(mount: &Mount, place: &Place) -> Result<Option<File>> {
    let mut file = mount.root()?;
    for name in place.names() {
        let found = is_directory(&file).then(|| file.lookup(name));
        match found.transpose()?.flatten() {
            Some(next) => file = next,
            None => return Ok(None),
        }
    }
    Ok(Some(file))
}

pub(super) fn is_directory(file: &File) -> bool {
    file.with_node(|_, node| node.kind() == Kind::Directory)
}

/// The owner as an entry holds it.
pub(super) fn owner(id: u32) -> Option<u32> {
    (id != NO_OWNER).then_some(id)
}

fn adjust(file: &File, to: &Attributes) -> Result<()> {
    for (name, value) in &to.xattrs {
        file.set_xattr(name, value.as_deref())?;
    }
    Ok(file.update(&Update {
        mode: Some(to.mode),
        uid: Some(owner(to.uid)),
        gid: Some(owner(to.gid)),
        accessed: Some(to.accessed),
        modified: Some(to.modified),
        changed: Some(to.changed),
    })?)
}

/// Has `make` give a file the name that it is passed. In the end, the file has `name`.
fn give_name(directory: &File, name: &[u8], make: impl Fn(&[u8]) -> Result<File>) -> Result<()> {
    let Some(old) = directory.lookup(name)? else {
        return make(name).map(drop);
    };
    let mut interim = b".udfrsctl-new".to_vec();
    while directory.lookup(&interim)?.is_some() {
        interim.push(b'~');
    }
    let (file, from) = (make(&interim)?, (directory, &interim[..]));
    Ok(file.rename(from, (directory, name), Target::Replace(&old))?)
}

fn link(directory: &File, name: &[u8], file: &File) -> Result<()> {
    give_name(directory, name, |name| {
        directory.link(name, file)?;
        Ok(file.clone())
    })
}

/// Carries out steps.
pub(super) struct Performer<'a> {
    mount: &'a Rc<Mount>,
    /// Whether zeros stand for the data of files.
    is_rehearsal: bool,
    /// Is told of each step, and of the bytes that have been copied.
    progress: &'a dyn Fn(u64),
    /// The directory of the last step.
    directory: (Place, File),
    piece: Vec<u8>,
}

impl<'a> Performer<'a> {
    pub(super) fn new(
        mount: &'a Rc<Mount>,
        is_rehearsal: bool,
        progress: &'a dyn Fn(u64),
    ) -> Result<Self> {
        Ok(Self {
            mount,
            is_rehearsal,
            progress,
            directory: (Place::default(), mount.root()?),
            piece: Vec::new(),
        })
    }

    fn open(&self, place: &Place) -> Result<File> {
        find(self.mount, place)?.context("no such file on the volume")
    }

    /// Opens the directory of `place`, and returns the name in it.
    fn enter<'p>(&mut self, place: &'p Place) -> Result<(File, &'p [u8])> {
        let (directory, name) = place.split();
        if directory != self.directory.0 {
            let file = self.open(&directory)?;
            self.directory = (directory, file);
        }
        Ok((self.directory.1.clone(), name))
    }

    fn copy(&mut self, original: &Original, file: &File) -> Result<()> {
        let (size, mut end) = (self.mount.volume().medium.block_size, 0);
        original.copy(original.data(size).iter(), size, |source, bytes| {
            self.piece.resize((bytes.end - bytes.start) as usize, 0);
            if !self.is_rehearsal {
                (source.read_exact_at(&mut self.piece, bytes.start))
                    .with_context(|| escape_path(original.path()))?;
            }
            file.write_all(bytes.start, &self.piece)?;
            file.write_back()?;
            (self.progress)(bytes.end - bytes.start);
            end = bytes.end;
            Ok(())
        })?;
        if end < original.length {
            file.truncate(original.length)?;
            file.write_back()?;
        }
        Ok(())
    }

    fn make(&mut self, place: &Place, body: &Body, attributes: &Attributes) -> Result<()> {
        let (directory, name) = self.enter(place)?;
        let mut mode = attributes.mode;
        // Until the file has its ACL, its mode could let others do more.
        if attributes
            .xattrs
            .iter()
            .any(|(name, _)| name == acl::ACCESS)
        {
            mode = acl::owner_only(mode);
        }
        let new = NewFile {
            kind: body.kind,
            mode,
            uid: owner(attributes.uid),
            gid: owner(attributes.gid),
            now: attributes.modified,
            target: &body.target,
            xattrs: &[],
        };
        if body.kind != Kind::Regular {
            return give_name(&directory, name, |name| {
                let file = directory.create(name, &new)?;
                adjust(&file, attributes).map(|()| file)
            });
        }
        let file = self.mount.create_unnamed(&new)?;
        if let Some(original) = &body.data {
            self.copy(original, &file)?;
        }
        adjust(&file, attributes)?;
        // The first xattr may have pushed the data out of the entry.
        file.write_back()?;
        link(&directory, name, &file)
    }

    pub(super) fn perform(&mut self, place: &Place, action: &Action) -> Result<()> {
        (self.progress)(0);
        match action {
            Action::Make(body, attributes) => self.make(place, body, attributes),
            Action::Link(first) => {
                let (directory, name) = self.enter(place)?;
                link(&directory, name, &self.open(first)?)
            }
            Action::Adjust(attributes) => {
                let file = self.open(place)?;
                adjust(&file, attributes)?;
                Ok(file.write_back()?)
            }
            Action::Touch => {
                let now = Some(store::now());
                Ok(self.open(place)?.update(&Update {
                    modified: now,
                    changed: now,
                    ..Update::default()
                })?)
            }
            Action::Remove => {
                let (directory, name) = self.enter(place)?;
                let file = directory.lookup(name)?;
                Ok(directory.unlink(name, &file.context("no such file on the volume")?)?)
            }
        }
    }
}
