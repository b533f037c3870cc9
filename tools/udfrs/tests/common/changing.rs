// SPDX-License-Identifier: GPL-2.0

//! `add` and `rm` on any store.

use super::noise;
use clap::Parser;
use std::{collections::BTreeMap, fs, io, path::Path, rc::Rc};
use udfrs::{
    check::{check, Options},
    ctl::change::{change, Add, Remove, Report, Request, Subject},
    mounted,
    store::Store,
};
use udfrs_core::{dir::Cursor, format::name::Utf8, inode::Kind, mount::Mount};

#[derive(Parser)]
enum Task {
    Add(WithJson<Add>),
    Rm(WithJson<Remove>),
}

#[derive(clap::Args)]
struct WithJson<T: clap::Args> {
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    request: T,
}

/// Runs a command line of udfrsctl, which lacks the device.
pub fn try_change(store: Rc<dyn Store>, line: &str) -> anyhow::Result<Report> {
    let given = Task::parse_from(["udfrsctl"].into_iter().chain(line.split_whitespace()));
    let request: &dyn Request = match &given {
        Task::Add(add) => &add.request,
        Task::Rm(remove) => &remove.request,
    };
    let subject = Subject {
        store,
        file: None,
        locator: Default::default(),
    };
    change(&subject, request, &mut io::sink())
}

pub fn mount(store: Rc<dyn Store>) -> Rc<Mount> {
    mounted::mount(store, None, &Default::default(), &Utf8, |_| ()).unwrap()
}

/// What [`super::contents`] gives for a directory, as a read-only mount shows it.
pub fn shown(store: Rc<dyn Store>) -> BTreeMap<String, Vec<u8>> {
    let (mount, mut found) = (mount(store), BTreeMap::new());
    let mut pending = vec![(String::new(), mount.root().unwrap())];
    while let Some((path, file)) = pending.pop() {
        let data = match file.with_node(|_, node| node.kind()) {
            Kind::Symlink => {
                file.with_node(|volume, node| node.link_target(volume, &Utf8).unwrap().to_vec())
            }
            Kind::Directory => {
                let mut cursor = Cursor::new(0);
                let mut next = || file.with_node(|on, node| cursor.next(node, on, mount.naming));
                while let Some(listed) = next().unwrap() {
                    let name = std::str::from_utf8(&listed.name).unwrap();
                    let slash = if listed.target.is_directory { "/" } else { "" };
                    if name != ".." {
                        let child = mount.open(listed.target.address).unwrap();
                        pending.push((format!("{path}{name}{slash}"), child));
                    }
                }
                Vec::new()
            }
            _ => file.read(0..file.with_node(|_, node| node.size())).unwrap(),
        };
        found.insert(path, data);
    }
    found.remove("");
    found
}

/// The ways to fill a volume, each in steps that are numbered from 1.
pub struct Fillings(tempfile::TempDir);

impl Fillings {
    const STEPS: u64 = 700;

    pub fn new() -> Self {
        let top = tempfile::tempdir().unwrap();
        for step in 1..=Self::STEPS {
            let name = format!("small{step}{}", "x".repeat(step as usize % 90));
            fs::write(top.path().join(name), noise(step, step as usize * 7 % 2500)).unwrap();
            if step % 4 == 1 {
                let deep = top.path().join(format!("deep{step}"));
                fs::create_dir_all(deep.join("a/b/c")).unwrap();
            }
        }
        Self(top)
    }

    /// The sources for so many `steps` of a `shape`.
    fn sources(&self, shape: &str, steps: u64, block: u64) -> String {
        let path = |name: &str| format!("{} ", self.0.path().join(name).display());
        match shape {
            "small" => (1..=steps)
                .map(|step| path(&format!("small{step}{}", "x".repeat(step as usize % 90))))
                .collect(),
            "deep" => (1..=steps)
                .step_by(4)
                .map(|step| path(&format!("deep{step}")))
                .collect(),
            _ => {
                let data = noise(steps, (steps * block) as usize);
                let mut file = fs::File::create(self.0.path().join(shape)).unwrap();
                io::Write::write_all(&mut file, &data).unwrap();
                file.set_modified(std::time::UNIX_EPOCH).unwrap();
                path(shape)
            }
        }
    }

    /// Finds the most of `shape` that is said to fit, and proves that it does, that one step more is
    /// refused without a change to the `image`, and that at most `slack` blocks stay free.
    pub fn test_edge<S: Store + 'static>(
        &self,
        (what, shape): (&str, &str),
        open: &dyn Fn() -> Rc<S>,
        image: &dyn Fn() -> Vec<u8>,
        slack: u64,
    ) {
        let what = format!("{what}, {shape}");
        let add = |options: &str, shape: &str, steps: u64, block: u64| {
            let line = format!("add {options} {}", self.sources(shape, steps, block));
            try_change(open(), &line).expect(&what)
        };
        let first = add("-n", "ballast", 1, 1);
        let (mut most, block) = (first.free_blocks.unwrap(), first.block_size.into());
        if shape != "large" {
            let ballast = add("", "ballast", most - slack * 3 / 2 - 200, block);
            assert!(ballast.written, "{what}: {ballast:?}");
            most = Self::STEPS;
        }
        let (before, mut fits, mut too_many) = (image(), 1, most + 1);
        while too_many - fits > 1 {
            let middle = (fits + too_many) / 2;
            *(if add("-n", shape, middle, block).fits {
                &mut fits
            } else {
                &mut too_many
            }) = middle;
        }
        let refused = add("", shape, too_many, block);
        assert!(!refused.fits && !refused.written, "{what}");
        assert!(image() == before, "{what}");

        let promised = add("-n", shape, fits, block).free_blocks_after.unwrap();
        let done = add("", shape, fits, block);
        let left = done.free_blocks_after.unwrap();
        println!("{what}: {fits} steps fit; {promised} blocks were to be left, and {left} are");
        assert!(
            done.written && (promised..=slack).contains(&left),
            "{what}: {done:?}"
        );
        let is_exact = !mount(open()).volume().medium.is_write_once();
        assert!(!is_exact || left == promised, "{what}");
        let findings = check(&*open(), Options::default()).unwrap().findings;
        assert!(findings.is_empty(), "{what}: {findings:?}");
        let again = add("", shape, fits, block);
        assert_eq!(
            (again.unchanged, again.written),
            (done.added, false),
            "{what}"
        );
    }
}

/// Writes a file, and the directories that lead to it.
pub fn put(top: &Path, name: &str, data: &[u8]) {
    let path = top.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, data).unwrap();
}
