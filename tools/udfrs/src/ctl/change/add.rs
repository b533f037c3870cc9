// SPDX-License-Identifier: GPL-2.0

//! Working out the steps that bring files of the host onto a volume.

use super::{
    compare,
    list::{self, Key},
    perform::{find, is_directory},
    plan::{Action, Attributes, Body, Line, Place},
    report::warn,
    Manner, Planner, Request, Verb,
};
use crate::{
    mkfs::{
        checksums::{Summer, HAS_ITS_OWN},
        tree::{look_at, names_in, source_date, Content, Node},
        xattrs::{Xattrs, TOO_EARLY},
    },
    store,
    sums::{self, Sum},
    text::escape_path,
};
use anyhow::{bail, ensure, Context, Result};
use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ffi::{OsStr, OsString},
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
    /// Record their SHA-256 sums, in the file SHA256SUMS in the root
    #[arg(long)]
    checksums: bool,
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

/// The first name of a file of the host that has several.
struct First {
    place: Place,
    /// The file that the volume has there, if it stays.
    stays: Option<BlockAddress>,
    /// What the list of sums would say of it.
    line: Line,
}

struct Adder<'a, 'p> {
    request: &'a Add,
    planner: &'a mut Planner<'p>,
    latest: Option<Time>,
    pending: Vec<Pending>,
    linked: HashMap<(u64, u64), First>,
    /// The files on the volume with several names that stand for one of the host's. They cannot
    /// stand for another as well.
    matched: BTreeSet<BlockAddress>,
    /// What the list of sums says.
    listed: BTreeMap<Key, Sum>,
    /// Whether the sources bring a list of their own, which is then a file like any other.
    brings_list: bool,
    /// Whether that is the one that the volume has.
    list_stays: bool,
    /// The lines that it would take to keep such a list true, or else the files that get none.
    unlisted: u64,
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
        let is_shared = !found.is_dir() && found.nlink() > 1;
        Ok((
            Body {
                kind,
                target,
                data,
                is_shared,
            },
            attributes,
        ))
    }

    /// Tells whether `old` can stay as the file that has `body`.
    fn can_stay(&mut self, old: &File, body: &Body, summer: Option<&mut Summer>) -> Result<bool> {
        let is_shared = body.kind != Kind::Directory && old.with_node(|_, node| node.links() > 1);
        Ok(!self.matched.contains(&old.address())
            && compare::has_body(old, body, summer, self.planner.progress)?
            && (!is_shared || self.matched.insert(old.address())))
    }

    /// Tells whether giving `old` the `wanted` attributes would change names that the host lacks.
    fn would_touch_others(
        &self,
        old: &File,
        found: &Metadata,
        wanted: &Attributes,
    ) -> Result<bool> {
        let links = old.with_node(|_, node| node.links());
        let is_shared = !found.is_dir() && u64::from(links) > found.nlink();
        Ok(is_shared && compare::reduce(old, &mut wanted.clone(), !self.request.no_xattrs)?)
    }

    /// Plans for the list of sums, which would have this `line` for the file at `place`. Its content
    /// `stays`, or is new.
    fn list(&mut self, place: &Place, line: Line, stays: bool) -> Result<()> {
        let old = self.listed.get(&list::key(&place.0));
        match (old, &line) {
            (None, Line::Nothing) => return Ok(()),
            (Some(_), Line::Nothing) if stays => return Ok(()),
            (Some(old), Line::Known(sum)) if old == sum => return Ok(()),
            (None, _) if !self.request.checksums => {
                self.unlisted += u64::from(!stays && !self.brings_list);
                return Ok(());
            }
            _ if self.brings_list => {
                self.unlisted += 1;
                return Ok(());
            }
            (Some(_), _) if stays => warn(format_args!("{place} has a wrong sum in the list")),
            _ => (),
        }
        self.planner.set_line(place, line)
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
        if let Some(first) = self.linked.get(&identity) {
            let stays = first.stays.is_some() && first.stays == old.map(|old| old.address());
            if stays {
                self.planner.report.unchanged += 1;
            } else {
                (self.planner).step(verb, &place, Action::Link(first.place.clone()))?;
            }
            self.list(&place, first.line.clone(), stays)?;
            return Ok(!stays);
        }

        let (body, mut attributes) = self.describe(source, &found)?;
        let has_sums = self.request.checksums || !self.listed.is_empty();
        let mut summer = has_sums.then(Summer::default);
        let stays = match old {
            Some(old) if self.would_touch_others(&old, &found, &attributes)? => None,
            Some(old) if self.can_stay(&old, &body, summer.as_mut())? => Some(old),
            _ => None,
        };
        let present = stays.as_ref().map(File::address);
        self.list_stays |= present.is_some() && place == list::place();
        let line = match summer.filter(|_| body.kind == Kind::Regular) {
            Some(summer) if present.is_some() => Line::Known(summer.finish(found.len())),
            Some(_) => Line::Of(place.clone()),
            None => Line::Nothing,
        };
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
            let first = First {
                place: place.clone(),
                stays: present,
                line: line.clone(),
            };
            self.linked.insert(identity, first);
        }
        match &stays {
            None => (self.planner).step(verb, &place, Action::Make(body, attributes))?,
            Some(old) if compare::reduce(old, &mut attributes, !self.request.no_xattrs)? => {
                (self.planner).step(Verb::Update, &place, Action::Adjust(attributes))?
            }
            Some(_) => self.planner.report.unchanged += 1,
        }
        self.list(&place, line, stays.is_some())?;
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

    /// Says where the list of sums is not as the user may think.
    fn tell_of_list(&self) {
        let (list, count) = (list::place(), self.unlisted);
        match (self.brings_list, self.list_stays) {
            _ if self.listed.is_empty() => (),
            (true, false) => warn(format_args!("{list} is replaced by that of the sources")),
            _ if count == 0 => (),
            (true, true) => warn(format_args!(
                "{list} is that of the sources, and may be wrong for {count} files that differ"
            )),
            (false, _) => warn(format_args!(
                "{count} new files have no sum in {list}; add them again with --checksums"
            )),
        }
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
                    is_shared: false,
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
        let (to, sources) = (Place::parse(self.to.as_bytes())?, self.named_sources()?);
        let brings_list = to.0.is_empty() && sources.contains_key(OsStr::new(sums::NAME));
        let is_in_the_way = brings_list || to.is_within(&list::place());
        ensure!(!(self.checksums && is_in_the_way), HAS_ITS_OWN);
        let mut listed = BTreeMap::new();
        planner.read_list(self.checksums, |_, path, sum| {
            listed.insert(list::key(&path.0), sum);
            Ok(())
        })?;
        let mut adder = Adder {
            request: self,
            planner,
            latest: source_date()?,
            pending: Vec::new(),
            linked: HashMap::new(),
            matched: BTreeSet::new(),
            listed,
            brings_list,
            list_stays: false,
            unlisted: 0,
        };
        let present = adder.make_way(&to)?;
        if adder.fill(&to, present, sources)? && present.is_some() {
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
        adder.tell_of_list();
        Ok(())
    }
}
