// SPDX-License-Identifier: GPL-2.0

//! Carrying out the steps of a plan on a mounted volume.
//!
//! A file is written without a name, and gets one when it is whole. So wherever the work is cut
//! off, each name leads to what it led to before, or to all of the new file.

use super::{
    list::{Edits, List},
    plan::{Action, Attributes, Body, Line, Place, NO_SCRATCH},
};
use crate::{
    acl,
    mkfs::{checksums::Summer, original::Original},
    store,
    sums::Sum,
    text::escape_path,
};
use anyhow::{Context, Result};
use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hasher},
    io::Read,
    os::unix::fs::FileExt,
    rc::Rc,
};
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

fn new_file<'a>(kind: Kind, target: &'a [u8], attributes: &Attributes) -> NewFile<'a> {
    let mut mode = attributes.mode;
    // Until the file has its ACL, its mode could let others do more.
    if (attributes.xattrs.iter()).any(|(name, _)| name == acl::ACCESS) {
        mode = acl::owner_only(mode);
    }
    NewFile {
        kind,
        mode,
        uid: owner(attributes.uid),
        gid: owner(attributes.gid),
        // That is its creation, which no other time should precede (DCN-5153).
        now: (attributes.modified.min(attributes.accessed)).min(attributes.changed),
        target,
        xattrs: &[],
    }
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

/// What reading back has to find.
#[derive(Default)]
pub(super) struct Done {
    /// For each regular file that has been written, its length and a digest of its data.
    pub(super) digests: Vec<(u64, u64)>,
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
    /// The list of sums, if it changes.
    list: Option<(&'a mut List, Edits)>,
    /// The sum of the last regular file, and those of the files with several names.
    last_sum: Sum,
    shared_sums: BTreeMap<Place, Sum>,
    /// There is some if the change is to be read back.
    pub(super) done: Option<Done>,
}

impl<'a> Performer<'a> {
    pub(super) fn new(
        mount: &'a Rc<Mount>,
        is_rehearsal: bool,
        list: Option<&'a mut List>,
        progress: &'a dyn Fn(u64),
    ) -> Result<Self> {
        Ok(Self {
            mount,
            is_rehearsal,
            progress,
            directory: (Place::default(), mount.root()?),
            piece: Vec::new(),
            list: list.map(|list| (list, Edits::new())),
            last_sum: Sum::default(),
            shared_sums: BTreeMap::new(),
            done: None,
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

    /// Writes the data, and returns its length and digest.
    fn copy(&mut self, original: Option<&Original>, file: &File) -> Result<(u64, u64)> {
        let (size, mut end) = (self.mount.volume().medium.block_size, 0);
        let mut summer = (self.list.is_some() && !self.is_rehearsal).then(Summer::default);
        let mut hasher = DefaultHasher::new();
        if let Some(original) = original {
            original.copy(original.data(size).iter(), size, |source, bytes| {
                self.piece.resize((bytes.end - bytes.start) as usize, 0);
                if !self.is_rehearsal {
                    (source.read_exact_at(&mut self.piece, bytes.start))
                        .with_context(|| escape_path(original.path()))?;
                }
                if let Some(summer) = &mut summer {
                    summer.take(bytes.start, &self.piece);
                }
                if self.done.is_some() {
                    hasher.write(&self.piece);
                }
                file.write_all(bytes.start, &self.piece)?;
                file.write_back()?;
                (self.progress)(bytes.end - bytes.start);
                end = bytes.end;
                Ok(())
            })?;
        }
        let length = original.map_or(0, |original| original.length);
        if end < length {
            file.truncate(length)?;
            file.write_back()?;
        }
        self.last_sum = summer.map_or_else(Sum::default, |summer| summer.finish(length));
        Ok((length, hasher.finish()))
    }

    /// Gives a regular file its attributes and its name, once it has the data with this `digest`.
    fn publish(
        &mut self,
        place: &Place,
        file: &File,
        attributes: &Attributes,
        digest: (u64, u64),
    ) -> Result<()> {
        adjust(file, attributes)?;
        // The first xattr may have pushed the data out of the entry.
        file.write_back()?;
        let (directory, name) = self.enter(place)?;
        link(&directory, name, file)?;
        if let Some(done) = &mut self.done {
            done.digests.push(digest);
        }
        Ok(())
    }

    fn make(&mut self, place: &Place, body: &Body, attributes: &Attributes) -> Result<()> {
        let new = new_file(body.kind, &body.target, attributes);
        if body.kind != Kind::Regular {
            let (directory, name) = self.enter(place)?;
            return give_name(&directory, name, |name| {
                let file = directory.create(name, &new)?;
                adjust(&file, attributes).map(|()| file)
            });
        }
        let file = self.mount.create_unnamed(&new)?;
        let digest = self.copy(body.data.as_deref(), &file)?;
        if body.is_shared && self.list.is_some() {
            self.shared_sums.insert(place.clone(), self.last_sum);
        }
        self.publish(place, &file, attributes, digest)
    }

    /// Replaces the list of sums, if it has changed. One without a line is removed, since sha256sum
    /// takes it for a bad one.
    fn write_list(&mut self, place: &Place) -> Result<()> {
        let Some((list, mut edits)) = self.list.take() else {
            return Ok(());
        };
        let mut text = edits.apply(list).context(NO_SCRATCH)?;
        let new = new_file(Kind::Regular, &[], &list.attributes);
        let (mut file, mut length, mut hasher) = (None, 0, DefaultHasher::new());
        let mut piece = vec![0; 1 << 20];
        while let count @ 1.. = text.read(&mut piece).context(NO_SCRATCH)? {
            let file = match &file {
                Some(file) => file,
                None => file.insert(self.mount.create_unnamed(&new)?),
            };
            file.write_all(length, &piece[..count])?;
            file.write_back()?;
            hasher.write(&piece[..count]);
            length += count as u64;
        }
        match file {
            Some(file) => self.publish(place, &file, &list.attributes, (length, hasher.finish())),
            None if list.exists => self.perform(place, &Action::Remove),
            None => Ok(()),
        }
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
            Action::SetLine(line) => {
                let sum = match line {
                    Line::Nothing => None,
                    Line::Known(sum) => Some(*sum),
                    Line::Of(first) => Some(*self.shared_sums.get(first).unwrap_or(&self.last_sum)),
                };
                (self.list.as_mut()).map_or(Ok(()), |(_, edits)| edits.set(place, sum))
            }
            Action::WriteList => self.write_list(place),
            Action::Remove => {
                let (directory, name) = self.enter(place)?;
                let file = directory.lookup(name)?;
                Ok(directory.unlink(name, &file.context("no such file on the volume")?)?)
            }
        }
    }
}
