// SPDX-License-Identifier: GPL-2.0

//! The files that go onto a new volume.

use super::{bridge::BootImage, original::Original, refuse, xattrs::Xattrs};
use crate::text::escape_path;
use anyhow::{bail, ensure, Context, Result};
use std::{
    collections::HashMap,
    ffi::OsString,
    fs::{self, Metadata},
    io,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileTypeExt, MetadataExt},
    },
    path::{Component, Path},
};
use udfrs_core::format::{
    entry::{file_type, NO_OWNER},
    fid::Fid,
    integrity::FIRST_UNIQUE_ID,
    name::{Name, Utf8},
    symlink,
    time::Time,
};

/// What a file holds.
pub enum Content {
    /// These bytes.
    Bytes(Vec<u8>),
    /// The bytes of this file.
    Copy(Box<Original>),
    /// Names.
    Directory(Vec<Child>),
    /// The SHA-256 sums of the other files, in a list of this length.
    Checksums(u64),
    /// Nothing but a major and a minor number.
    Device(u32, u32),
    /// An entry for each name in the tree.
    IdMapping,
    /// Nothing, but it owns the blocks that must never be used.
    NonAllocatable,
}

/// A name in a directory.
pub struct Child {
    /// The name as it is recorded.
    pub name: Vec<u8>,
    /// The index of the file.
    pub node: usize,
    /// The unique ID of the name.
    pub id: u64,
    /// The bits that [`Fid`] names.
    pub characteristics: u8,
}

impl Child {
    /// The name as Linux shows it.
    pub(super) fn shown_name(&self) -> Name {
        Name::decode_file_name(&self.name, &Utf8).unwrap_or(Name::EMPTY)
    }
}

/// A file of any kind.
pub struct Node {
    /// One of [`file_type`].
    pub kind: u8,
    /// What it holds.
    pub content: Content,
    /// The permission bits.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// When it was accessed, modified and changed.
    pub times: [Time; 3],
    /// The ICB flags that only streams and files of the system have.
    pub flags: u16,
    /// The link count.
    pub links: u16,
    /// The unique ID.
    pub id: u64,
    /// The index of the directory that first named it, or of the owner of a stream directory.
    pub parent: usize,
    /// The index of its stream directory.
    pub streams: Option<usize>,
}

impl Node {
    /// Makes a file that has no owner and no name.
    pub fn new(kind: u8, content: Content, now: Time) -> Self {
        Self {
            kind,
            content,
            mode: 0,
            uid: NO_OWNER,
            gid: NO_OWNER,
            times: [now; 3],
            flags: 0,
            links: 0,
            id: 0,
            parent: 0,
            streams: None,
        }
    }

    /// The names in a directory.
    pub fn children(&self) -> &[Child] {
        match &self.content {
            Content::Directory(children) => children,
            _ => &[],
        }
    }

    /// The bytes in it, unless they depend on the layout.
    pub(super) fn length(&self) -> u64 {
        match &self.content {
            Content::Bytes(bytes) => bytes.len() as u64,
            Content::Copy(original) => original.length,
            Content::Checksums(length) => *length,
            _ => 0,
        }
    }

    /// Describes the file at `path`. See [`Scan`] for `latest`.
    pub(crate) fn copy_of(path: &Path, found: &Metadata, latest: Option<Time>) -> Result<Self> {
        let nothing = || Content::Bytes(Vec::new());
        let numbers = || {
            Content::Device(
                rustix::fs::major(found.rdev()),
                rustix::fs::minor(found.rdev()),
            )
        };
        let (kind, content) = match found.file_type() {
            kind if kind.is_dir() => (file_type::DIRECTORY, Content::Directory(Vec::new())),
            kind if kind.is_file() && found.len() == 0 => {
                ensure!(!has_data(path), "it has data, but no size; copy it first");
                (file_type::REGULAR, nothing())
            }
            kind if kind.is_file() => {
                let original = Box::new(Original::new(path, found)?);
                (file_type::REGULAR, Content::Copy(original))
            }
            kind if kind.is_symlink() => {
                let data = symlink::encode(path.read_link()?.as_os_str().as_bytes(), &Utf8)?;
                (file_type::SYMLINK, Content::Bytes(data.to_vec()))
            }
            kind if kind.is_block_device() => (file_type::BLOCK_DEVICE, numbers()),
            kind if kind.is_char_device() => (file_type::CHARACTER_DEVICE, numbers()),
            kind if kind.is_fifo() => (file_type::FIFO, nothing()),
            kind if kind.is_socket() => (file_type::SOCKET, nothing()),
            _ => bail!("unknown kind of file"),
        };
        let time = |seconds: i64, nanoseconds: i64| Time {
            seconds,
            nanoseconds: nanoseconds as u32,
        };
        let modified = time(found.mtime(), found.mtime_nsec());
        Ok(Self {
            mode: (found.mode() & 0o7777) as u16,
            uid: found.uid(),
            gid: found.gid(),
            times: match latest {
                Some(latest) => [modified.min(latest); 3],
                None => [
                    time(found.atime(), found.atime_nsec()),
                    modified,
                    time(found.ctime(), found.ctime_nsec()),
                ],
            },
            ..Self::new(kind, content, modified)
        })
    }
}

/// Tells whether a byte can be read from `path`, as from a file in /proc whose size is 0.
fn has_data(path: &Path) -> bool {
    use rustix::fs::{open, Mode, OFlags};
    let file = open(path, OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty());
    file.and_then(|file| rustix::io::read(file, &mut [0])) == Ok(1)
}

/// The time that a reproducible build asks for.
pub fn source_date() -> Result<Option<Time>> {
    let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    let seconds = text.to_str().and_then(|text| text.parse().ok());
    let seconds = seconds.filter(|seconds| (0..=Time::MAX_SECONDS).contains(seconds));
    let seconds = seconds.context("SOURCE_DATE_EPOCH is not a number of seconds")?;
    Ok(Some(Time {
        seconds,
        nanoseconds: 0,
    }))
}

/// The names in a directory of the host, in order.
pub(crate) fn names_in(directory: &Path) -> Result<Vec<OsString>> {
    let list = || -> io::Result<Vec<_>> {
        fs::read_dir(directory)?
            .map(|entry| Ok(entry?.file_name()))
            .collect()
    };
    let mut names = list().with_context(|| escape_path(directory))?;
    names.sort_unstable();
    Ok(names)
}

/// Looks at a file of the host, which must not be the one with the device and inode `image`.
pub(crate) fn look_at(path: &Path, image: Option<(u64, u64)>) -> Result<Metadata> {
    let found = path.symlink_metadata()?;
    ensure!(
        Some((found.dev(), found.ino())) != image,
        "the image cannot be part of its own contents"
    );
    Ok(found)
}

/// How to list a tree of the host.
#[derive(Clone, Copy)]
pub struct Scan<'a> {
    /// With it, all three times of a file are its modification time, capped at this. That makes the
    /// image reproducible.
    pub latest: Option<Time>,
    /// The device and inode of the image, which the tree must not hold.
    pub image: Option<(u64, u64)>,
    /// Tells whether to leave out the file or tree at a path.
    pub skips: &'a dyn Fn(&Path) -> bool,
    /// Whether each hard link becomes a file of its own.
    pub copies_links: bool,
    /// Is told how many names have been seen.
    pub progress: &'a dyn Fn(u64),
}

impl Default for Scan<'_> {
    fn default() -> Self {
        Self {
            latest: None,
            image: None,
            skips: &|_| false,
            copies_links: false,
            progress: &|_| (),
        }
    }
}

/// All the files. The root comes first, and the files of a directory stay together.
pub struct Tree {
    /// The files.
    pub nodes: Vec<Node>,
    /// The names of files other than directories.
    pub files: u32,
    /// The directories.
    pub directories: u32,
    /// The next unique ID.
    pub next_id: u64,
    /// The xattrs that have yet to become streams.
    pub(super) xattrs: Vec<(usize, Xattrs)>,
    /// The files that have yet to go into a boot catalog.
    pub(super) boot_images: Vec<BootImage>,
}

impl Tree {
    /// Makes a tree that has only a root, which belongs to root.
    pub fn empty(now: Time) -> Self {
        let root = Node::new(file_type::DIRECTORY, Content::Directory(Vec::new()), now);
        Self::with_root(Node {
            mode: 0o755,
            uid: 0,
            gid: 0,
            ..root
        })
    }

    fn with_root(root: Node) -> Self {
        Self {
            nodes: vec![Node { links: 1, ..root }],
            files: 0,
            directories: 1,
            next_id: FIRST_UNIQUE_ID,
            xattrs: Vec::new(),
            boot_images: Vec::new(),
        }
    }

    /// Lists the tree at `top`. If any files cannot go onto a volume, the error names them all.
    pub fn scan(top: &Path, how: Scan<'_>) -> Result<Self> {
        let (latest, mut faults) = (how.latest, Vec::new());
        let found = top.metadata().with_context(|| escape_path(top))?;
        ensure!(found.is_dir(), "{}: not a directory", escape_path(top));
        let mut tree = Self::with_root(Node::copy_of(top, &found, latest)?);
        // `top` may be a symbolic link. With the dot, the xattrs are those of its target.
        let xattrs = Xattrs::read(&top.join(".")).with_context(|| escape_path(top))?;
        tree.xattrs.extend(xattrs.map(|xattrs| (0, xattrs)));
        let mut linked = HashMap::new();
        let mut pending = vec![(0, top.to_path_buf())];
        while let Some((parent, directory)) = pending.pop() {
            let first_pending = pending.len();
            let names = names_in(&directory).map_err(|error| faults.push(format!("{error:#}")));
            for name in names.unwrap_or_default() {
                let path = directory.join(&name);
                if (how.skips)(&path) {
                    continue;
                }
                let mut add = || {
                    let found = look_at(&path, how.image)?;
                    if found.is_file() && found.len() != 0 {
                        rustix::fs::access(&path, rustix::fs::Access::READ_OK)?;
                    }
                    let new = tree.nodes.len();
                    let key = (found.dev(), found.ino());
                    let node = linked.get(&key).copied().unwrap_or(new);
                    if node == new {
                        tree.nodes.push(Node::copy_of(&path, &found, latest)?);
                        if found.nlink() > 1 && !found.is_dir() && !how.copies_links {
                            linked.insert(key, new);
                        }
                        tree.xattrs
                            .extend(Xattrs::read(&path)?.map(|xattrs| (node, xattrs)));
                    }
                    if found.is_dir() {
                        pending.push((node, path.clone()));
                    }
                    tree.link(parent, name.as_bytes(), node, 0)
                };
                if let Err(error) = add() {
                    faults.push(format!("{}: {error:#}", escape_path(&path)));
                }
                (how.progress)(tree.next_id - FIRST_UNIQUE_ID);
            }
            pending[first_pending..].reverse();
        }
        refuse(faults)?;
        Ok(tree)
    }

    /// Shows `visit` the path and the index of each file below the root.
    pub(super) fn walk(&self, mut visit: impl FnMut(&[u8], usize)) {
        let mut pending = vec![(Vec::new(), 0)];
        while let Some((above, directory)) = pending.pop() {
            let first_pending = pending.len();
            for child in self.nodes[directory].children() {
                let path = [&above, &*child.shown_name()].concat();
                visit(&path, child.node);
                if self.nodes[child.node].kind == file_type::DIRECTORY {
                    pending.push(([&path[..], b"/"].concat(), child.node));
                }
            }
            pending[first_pending..].reverse();
        }
    }

    /// The index of the file at `path`, which starts at the top.
    pub(super) fn find(&self, path: &Path) -> Option<usize> {
        let is_step =
            |step: &Component<'_>| !matches!(step, Component::RootDir | Component::CurDir);
        path.components()
            .filter(is_step)
            .try_fold(0, |above, step| {
                let name = Name::encode_file_name(step.as_os_str().as_bytes(), &Utf8).ok()?;
                let mut children = self.nodes[above].children().iter();
                Some(children.find(|child| child.name == *name)?.node)
            })
    }

    /// The index of the directory that has this `name` at the top.
    pub(super) fn directory(&self, name: &str) -> Option<usize> {
        (self.find(name.as_ref())).filter(|&index| self.nodes[index].kind == file_type::DIRECTORY)
    }

    /// Has the holes of all files recorded as zeros.
    pub fn fill_holes(&mut self) {
        for node in &mut self.nodes {
            if let Content::Copy(original) = &mut node.content {
                original.fill_holes();
            }
        }
    }

    /// Gives the file `node` a name in `parent`.
    pub fn link(
        &mut self,
        parent: usize,
        name: &[u8],
        node: usize,
        mut characteristics: u8,
    ) -> Result<()> {
        let name = Name::encode_file_name(name, &Utf8)?.to_vec();
        let in_tree = self.nodes[parent].kind == file_type::DIRECTORY;
        let id = if in_tree { self.next_id } else { 0 };
        self.next_id += u64::from(in_tree);
        let file = &mut self.nodes[node];
        if file.links == 0 {
            file.id = id;
            file.parent = parent;
        }
        file.links = file
            .links
            .checked_add(1)
            .context("more than 65,535 hard links")?;
        if file.kind == file_type::DIRECTORY {
            characteristics |= Fid::DIRECTORY;
            self.directories += 1;
            let links = &mut self.nodes[parent].links;
            *links = links
                .checked_add(1)
                .context("more than 65,534 subdirectories")?;
        } else {
            self.files += u32::from(in_tree);
        }
        if let Content::Directory(children) = &mut self.nodes[parent].content {
            children.push(Child {
                name,
                node,
                id,
                characteristics,
            });
        }
        Ok(())
    }
}
