// SPDX-License-Identifier: GPL-2.0

//! Working out the steps that bring files of the host onto a volume.

use super::{
    compare,
    perform::{find, is_directory},
    plan::{Action, Attributes, Body, Place},
    Manner, Planner, Request, Verb,
};
use crate::{
    mkfs::{
        tree::{look_at, names_in, source_date, Content, Node},
        xattrs::{Xattrs, TOO_EARLY},
    },
    store,
    text::escape_path,
};
use anyhow::{bail, ensure, Context, Result};
use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ffi::OsString,
    fs::Metadata,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};
use udfrs_core::{
    format::{address::BlockAddress, entry::file_type, name::Utf8, symlink, time::Time},
    inode::Kind,
    mount::File,
};

/// What `udfrsctl add` is given besides the device.
#[derive(clap::Args)]
#[command(next_help_heading = None)]
#[group(skip)]
pub struct Add {
    /// The files and directories to copy; DIR/. stands for what is in DIR
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// The directory on the volume that gets them; it is made if need be
    #[arg(long, value_name = "DIR", default_value = "/")]
    to: OsString,
    /// Leave out their xattrs and ACLs
    #[arg(long)]
    no_xattrs: bool,
    /// Record their holes as zeros, for readers that know no holes
    #[arg(long)]
    no_holes: bool,
    #[command(flatten)]
    manner: Manner,
}

/// A directory whose contents are still to be looked at.
struct Pending {
    source: PathBuf,
    place: Place,
    /// The directory on the volume, if that has it already.
    present: Option<BlockAddress>,
    attributes: Attributes,
}

struct Adder<'a, 'p> {
    request: &'a Add,
    planner: &'a mut Planner<'p>,
    latest: Option<Time>,
    pending: Vec<Pending>,
    /// For each file of the host with several names: where the first goes, and the file there if
    /// that stays.
    linked: HashMap<(u64, u64), (Place, Option<BlockAddress>)>,
    /// The files on the volume with several names that stand for one of the host's. They cannot
    /// stand for another as well.
    matched: BTreeSet<BlockAddress>,
}

impl Add {
    /// The name that each source has on the volume.
    fn named_sources(&self) -> Result<BTreeMap<OsString, PathBuf>> {
        let mut named = BTreeMap::new();
        for source in &self.sources {
            let mut parts = source.as_os_str().as_bytes().rsplit(|&byte| byte == b'/');
            let is_contents = parts.find(|part| !part.is_empty()) == Some(b".");
            let found = match source.file_name().filter(|_| !is_contents) {
                Some(name) => vec![(name.to_owned(), source.clone())],
                None => (names_in(source)?.into_iter())
                    .map(|name| (name.clone(), source.join(name)))
                    .collect(),
            };
            for (name, path) in found {
                if let Some(other) = named.insert(name, path.clone()) {
                    let [one, other] = [other, path].map(|path| escape_path(&path));
                    bail!("{one} and {other} would have the same name on the volume");
                }
            }
        }
        Ok(named)
    }
}

impl Adder<'_, '_> {
    /// Reads all that `mkfs.udfrs --from` keeps of a file, but its data.
    fn describe(&mut self, path: &Path, found: &Metadata) -> Result<(Body, Attributes)> {
        let mut node = Node::copy_of(path, found, self.latest)?;
        let obstacle = (!self.planner.mount.volume().has_streams()).then_some(TOO_EARLY);
        let mut kept = Vec::new();
        match Xattrs::read(path)? {
            Some(xattrs) if self.request.no_xattrs => xattrs.discard(&mut node),
            Some(xattrs) => {
                kept = xattrs.sift(&mut node, obstacle, |line| self.planner.leave_out(&line));
            }
            None => (),
        }
        let (mut target, mut data) = (Vec::new(), None);
        let kind = match (node.kind, node.content) {
            (_, Content::Directory(_)) => Kind::Directory,
            (file_type::BLOCK_DEVICE, Content::Device(a, b)) => Kind::BlockDevice(a, b),
            (_, Content::Device(a, b)) => Kind::CharacterDevice(a, b),
            (file_type::FIFO, _) => Kind::Fifo,
            (file_type::SOCKET, _) => Kind::Socket,
            (file_type::SYMLINK, Content::Bytes(bytes)) => {
                target = symlink::decode(&bytes, &Utf8)?.to_vec();
                Kind::Symlink
            }
            (_, Content::Copy(mut original)) => {
                if self.request.no_holes {
                    original.fill_holes();
                }
                data = Some(original);
                Kind::Regular
            }
            _ => Kind::Regular,
        };
        let [accessed, modified, changed] = node.times;
        let xattrs = kept.into_iter().map(|kept| (kept.name, Some(kept.value)));
        let attributes = Attributes {
            mode: node.mode,
            uid: node.uid,
            gid: node.gid,
            accessed,
            modified,
            changed,
            xattrs: xattrs.collect(),
        };
        Ok((Body { kind, target, data }, attributes))
    }

    /// Tells whether `old` can stay as the file that has `body`.
    fn can_stay(&mut self, old: &File, body: &Body) -> Result<bool> {
        let is_shared = body.kind != Kind::Directory && old.with_node(|_, node| node.links() > 1);
        Ok(!self.matched.contains(&old.address())
            && compare::has_body(old, body, self.planner.progress)?
            && (!is_shared || self.matched.insert(old.address())))
    }

    /// Plans for the file at `source`, where the volume has `old`. Returns whether a name changes.
    fn add(&mut self, source: &Path, place: Place, old: Option<File>) -> Result<bool> {
        let found = look_at(source, self.planner.image)?;
        match old.as_ref().map(is_directory) {
            Some(true) => ensure!(found.is_dir(), "{place} on the volume is a directory"),
            Some(false) => ensure!(!found.is_dir(), "{place} on the volume is no directory"),
            None => (),
        }
        let verb = old.as_ref().map_or(Verb::Add, |_| Verb::Replace);
        let identity = (found.dev(), found.ino());
        if let Some((first, stays)) = self.linked.get(&identity) {
            if stays.is_some() && *stays == old.map(|old| old.address()) {
                self.planner.report.unchanged += 1;
                return Ok(false);
            }
            (self.planner).step(verb, &place, Action::Link(first.clone()))?;
            return Ok(true);
        }

        let (body, mut attributes) = self.describe(source, &found)?;
        let stays = match old {
            Some(old) if self.can_stay(&old, &body)? => Some(old),
            _ => None,
        };
        let present = stays.as_ref().map(File::address);
        if found.is_dir() {
            self.pending.push(Pending {
                source: source.into(),
                place: place.clone(),
                present,
                attributes: Attributes {
                    xattrs: Vec::new(),
                    ..attributes
                },
            });
        } else if found.nlink() > 1 {
            self.linked.insert(identity, (place.clone(), present));
        }
        match &stays {
            None => (self.planner).step(verb, &place, Action::Make(body, attributes))?,
            Some(old) if compare::reduce(old, &mut attributes, !self.request.no_xattrs)? => {
                (self.planner).step(Verb::Update, &place, Action::Adjust(attributes))?
            }
            Some(_) => self.planner.report.unchanged += 1,
        }
        Ok(stays.is_none())
    }

    /// Plans for `sources` in the directory at `place`. Returns whether a name in it changes.
    fn fill(
        &mut self,
        place: &Place,
        present: Option<BlockAddress>,
        sources: impl IntoIterator<Item = (OsString, PathBuf)>,
    ) -> Result<bool> {
        let directory = present.map(|at| self.planner.mount.open(at)).transpose()?;
        let (mut changes, first_pending) = (false, self.pending.len());
        for (name, source) in sources {
            let (name, place) = (name.as_bytes(), place.join(name.as_bytes()));
            let old = directory.as_ref().map(|directory| directory.lookup(name));
            let old = old.transpose().with_context(|| place.to_string())?;
            changes |=
                (self.add(&source, place, old.flatten())).with_context(|| escape_path(&source))?;
            (self.planner.progress)(0);
        }
        self.pending[first_pending..].reverse();
        Ok(changes)
    }

    /// Plans to make what is missing of the path `to`. Returns the directory if none is.
    fn make_way(&mut self, to: &Place) -> Result<Option<BlockAddress>> {
        let (mut place, mut present) = (Place::default(), Some(self.planner.mount.root()?));
        for name in to.names() {
            let parent = place;
            place = parent.join(name);
            let found = find(self.planner.mount, &place).with_context(|| place.to_string())?;
            if let Some(found) = &found {
                ensure!(is_directory(found), "{place} on the volume is no directory");
            } else {
                let now = self.latest.unwrap_or_else(store::now);
                let body = Body {
                    kind: Kind::Directory,
                    target: Vec::new(),
                    data: None,
                };
                let attributes = Attributes {
                    mode: 0o755,
                    uid: rustix::process::geteuid().as_raw(),
                    gid: rustix::process::getegid().as_raw(),
                    accessed: now,
                    modified: now,
                    changed: now,
                    xattrs: Vec::new(),
                };
                (self.planner).step(Verb::Add, &place, Action::Make(body, attributes))?;
                if present.is_some() {
                    self.planner.plan.push(&parent, Action::Touch)?;
                }
            }
            present = found;
        }
        Ok(present.map(|directory| directory.address()))
    }
}

impl Request for Add {
    fn manner(&self) -> Manner {
        self.manner
    }

    fn plan(&self, planner: &mut Planner<'_>) -> Result<()> {
        let mut adder = Adder {
            request: self,
            planner,
            latest: source_date()?,
            pending: Vec::new(),
            linked: HashMap::new(),
            matched: BTreeSet::new(),
        };
        let to = Place::parse(self.to.as_bytes())?;
        let present = adder.make_way(&to)?;
        if adder.fill(&to, present, self.named_sources()?)? && present.is_some() {
            adder.planner.plan.push(&to, Action::Touch)?;
        }
        while let Some(next) = adder.pending.pop() {
            let names = names_in(&next.source)?.into_iter();
            let sources = names.map(|name| (name.clone(), next.source.join(name)));
            if adder.fill(&next.place, next.present, sources)? {
                // The new names must not show in its times.
                let times = Action::Adjust(next.attributes);
                adder.planner.plan.push(&next.place, times)?;
            }
        }
        Ok(())
    }
}
