// SPDX-License-Identifier: GPL-2.0

//! `udfrsctl add`, `rm` and `cat` on images.

#[path = "adding/checksums.rs"]
mod checksums;
mod common;

use common::{
    attributes::{mode, setfacl, sparse, workplace, xattrs},
    changing::{mount, put, shown, try_change, Fillings},
    contents, ctl, extracted, fsck,
    memory::Memory,
    mkfs, noise, outcome, posix_tree, run,
};
use rustix::fs::{mknodat, removexattr, setxattr, FileType, Mode, XattrFlags, CWD};
use rustix::process::{kill_process, Pid, Signal};
use serde_json::Value;
use std::{
    fs::{self, File},
    os::unix::fs::{symlink, MetadataExt, PermissionsExt},
    path::Path,
    process::{Command, Stdio},
    rc::Rc,
};
use udfrs::store::{Drive, Store};
use udfrs_core::engine::Policy;

/// Each way in which the engine writes.
const KINDS: [&str; 9] = [
    "",
    "-r 1.02 -b 2048 --space=unalloctable",
    "-r 2.50 -b 2048",
    "-r 2.60 -b 4096 --metadata=shared",
    "-m cdrw -r 1.50",
    "-m cdrw -r 2.50",
    "-m cdr -r 1.50",
    "-m bdr",
    "-m bdr-pow",
];

fn make(options: &str, image: &Path, size: &str) {
    let _ = fs::remove_file(image);
    run(mkfs(options).arg(image).arg(size));
}

fn json(command: &mut Command) -> Value {
    serde_json::from_slice(&run(command.arg("--json")).stdout).unwrap()
}

/// The names that were added, replaced, updated and removed.
fn counts(command: &mut Command) -> [u64; 4] {
    let report = json(command);
    ["added", "replaced", "updated", "removed"].map(|key| report[key].as_u64().unwrap())
}

fn generations(image: &Path) -> usize {
    json(&mut ctl("history", image)).as_array().unwrap().len()
}

/// Expects `command` to fail, to say `why`, and to leave `image` as it is.
fn refused(command: &mut Command, image: &Path, why: &str) {
    let before = fs::read(image).unwrap();
    let (status, said) = outcome(command);
    assert!(status == 1 && said.contains(why), "{command:?}: {said}");
    assert!(fs::read(image).unwrap() == before, "{command:?}");
}

#[test]
fn add_keeps_what_mkfs_keeps_and_then_changes_only_what_differs() {
    for options in KINDS {
        let (directory, [tree, image, out]) = workplace();
        let (all, mastered) = (tree.join("."), directory.path().join("mastered"));
        let has_xattrs = !options.contains("-r 1.");
        posix_tree(&tree);
        sparse(
            &tree.join("sparse"),
            2_000_001,
            (1..50).map(|at| at * 32_768),
        );
        mknodat(CWD, tree.join("pipe"), FileType::Fifo, Mode::RUSR, 0).unwrap();
        let set = |name: &str, key: &str, length| {
            setxattr(tree.join(name), key, &noise(2, length), XattrFlags::empty()).unwrap();
        };
        if has_xattrs {
            set("small", "user.日本語", 2000);
            set("docs", "user.a", 1);
            setfacl("--set u::rw,u:1000:rw,g::-,o::-", &tree.join("first"));
            setfacl("-m d:g:5:rx", &tree.join("docs"));
        }
        let same = || {
            run(&mut fsck("-n --strict", &image));
            let _ = (fs::remove_file(&mastered), fs::remove_dir_all(&out));
            run(mkfs(options).arg("--from").arg(&tree).arg(&mastered));
            let list = |image: &Path| run(&mut ctl("ls -lR", image)).stdout;
            // The size of a directory depends on its past.
            let [ours, wanted] = [&image, &mastered].map(|image| {
                let lines = String::from_utf8(list(image)).unwrap();
                let words = |line: &str| {
                    let mut words: Vec<_> = line.split_whitespace().map(String::from).collect();
                    words.drain(5..5 + usize::from(line.starts_with('d')));
                    words
                };
                lines.lines().map(words).collect::<Vec<_>>()
            });
            assert_eq!(ours, wanted, "{options}");
            run(ctl("extract", &image).arg(&out));
            assert!(contents(&out) == contents(&tree), "{options}");
            for name in ["small", "docs", "first", "docs/second"] {
                let facts = |top: &Path| (xattrs(&top.join(name)), mode(&top.join(name)));
                assert!(facts(&out) == facts(&tree), "{options}: {name}");
            }
            assert!(out.join("sparse").metadata().unwrap().blocks() < 1000);

            let before = fs::read(&image).unwrap();
            assert_eq!(counts(ctl("add", &image).arg(&all)), [0; 4], "{options}");
            assert!(fs::read(&image).unwrap() == before, "{options}");
        };
        make(options, &image, "12M");
        assert_eq!(counts(ctl("add", &image).arg(&all)), [139, 0, 0, 0]);
        same();

        // Neither its size nor its time gives this one away.
        let modified = tree.join("large").metadata().unwrap().modified().unwrap();
        fs::write(tree.join("large"), noise(99, 70_001)).unwrap();
        let large = File::open(tree.join("large")).unwrap();
        large.set_modified(modified).unwrap();
        fs::write(tree.join("first"), "both names").unwrap();
        fs::remove_file(tree.join("link")).unwrap();
        symlink("elsewhere", tree.join("link")).unwrap();
        fs::set_permissions(tree.join("docs/b"), fs::Permissions::from_mode(0o400)).unwrap();
        if has_xattrs {
            removexattr(tree.join("small"), "user.日本語").unwrap();
            set("docs", "user.a", 2);
        }
        let updated = 1 + 2 * u64::from(has_xattrs);
        assert_eq!(counts(ctl("add", &image).arg(&all)), [0, 4, updated, 0]);
        same();

        // Two names of one file become two files.
        fs::remove_file(tree.join("first")).unwrap();
        fs::write(tree.join("first"), "both names").unwrap();
        fs::remove_dir_all(tree.join("many")).unwrap();
        run(ctl("add", &image).arg(&all));
        let removed = counts(ctl("rm -r", &image).args(["many/000", "/many/"]));
        assert_eq!(removed, [0, 0, 0, 121]);
        same();
        if options.ends_with("dr") || options.contains("cdr ") {
            assert_eq!(generations(&image), 5, "{options}");
        }
    }
}

#[test]
fn what_is_said_to_fit_does_and_little_more_would() {
    let (fillings, (_directory, [_, image, _])) = (Fillings::new(), workplace());
    for options in KINDS {
        for shape in ["small", "deep", "large"] {
            make(options, &image, "3200");
            let volume = Rc::new(Memory::new(fs::read(&image).unwrap()));
            fillings.test_edge(
                (options, shape),
                &|| volume.clone(),
                &|| volume.bytes.borrow().clone(),
                200,
            );
        }
    }
}

#[test]
fn an_interrupted_add_leaves_each_file_old_or_new() {
    let (_directory, [tree, image, _]) = workplace();
    let mut random = fastrand::Rng::with_seed(1);
    let sizes = [("a", 30_000), ("d/b", 100), ("d/c", 9000)];
    for options in KINDS {
        fs::remove_dir_all(&tree).unwrap();
        for (name, size) in sizes {
            put(&tree, name, &noise(1, size));
        }
        make(options, &image, "2200");
        run(ctl("add", &image).arg(tree.join(".")));
        let (old, start) = (contents(&tree), Memory::new(fs::read(&image).unwrap()));
        for (name, size) in sizes.into_iter().chain([("d/e/f", 20_000), ("g", 50)]) {
            put(&tree, name, &noise(2, size + 1));
        }
        let (new, line) = (contents(&tree), format!("add {}/.", tree.display()));

        let whole = Rc::new(start.clone());
        try_change(whole.clone(), &line).unwrap();
        let writes = usize::MAX - whole.writes_left.get();
        let mut outcomes = std::collections::BTreeSet::new();
        // What counts is written last.
        for cut in (0..=writes).filter(|cut| cut % 7 == 0 || cut + 45 > writes) {
            let (volume, what) = (Rc::new(start.clone()), format!("{options}, cut {cut}"));
            volume.writes_left.set(cut);
            assert!(try_change(volume.clone(), &line).is_err(), "{what}");
            volume.restart(&mut random);
            let mut found = shown(volume.clone());
            found.retain(|name, _| !name.contains(".udfrsctl-new"));
            assert!(old.keys().all(|name| found.contains_key(name)), "{what}");
            for (name, data) in &found {
                let is = |tree: &std::collections::BTreeMap<_, _>| tree.get(name) == Some(data);
                assert!(is(&old) || is(&new), "{what}: {name}");
            }
            let has_vat = volume.disc().vat.is_some();
            assert!(!has_vat || found == old || found == new, "{what}");
            outcomes.insert((found == old, found == new));

            try_change(volume.clone(), &line).expect(&what);
            assert!(shown(volume.clone()) == new, "{what}");
            // An add that has nothing left to do does not repair.
            let mount = mount(volume.clone());
            let policy = Policy {
                record: true,
                ..Policy::default()
            };
            mount.start_writing(policy).and(mount.unmount()).unwrap();
            let report = volume.check();
            assert!(report.errors().next().is_none(), "{what}: {report:?}");
        }
        assert!(outcomes.contains(&(true, false)) && outcomes.contains(&(false, true)));
    }
}

#[test]
fn more_files_than_one_commit_holds_are_one_generation() {
    let (_directory, [tree, image, _]) = workplace();
    for number in 0..9000 {
        put(&tree, &format!("{}/{number}", number / 1000), b"");
    }
    make("-m bdr", &image, "30M");
    let cut = Rc::new(Memory::new(fs::read(&image).unwrap()));
    run(ctl("add", &image).arg(&tree));
    run(&mut fsck("-n --strict", &image));
    assert_eq!(generations(&image), 2);
    let store: Rc<dyn Store> = Rc::new(Drive::open(&image).unwrap());
    assert_eq!(shown(store).len(), 9010);

    // The first commit is over by then.
    cut.writes_left.set(8900);
    assert!(try_change(cut.clone(), &format!("add {}", tree.display())).is_err());
    assert!(shown(cut).is_empty());
}

#[test]
fn a_refusal_names_its_cause_and_writes_nothing() {
    let (directory, [tree, image, other]) = workplace();
    put(&tree, "dir/file", b"text");
    put(&other, "dir", b"no directory");
    put(&other, "file/x", b"");
    put(&other, "huge", &noise(1, 3 << 20));
    put(
        &other,
        &format!("long/{}", "\u{3042}a".repeat(63) + "bbb"),
        b"",
    );
    put(&other, &format!("long/{}", "x".repeat(255)), b"");
    make("", &image, "2M");
    run(ctl("add", &image).arg(tree.join("dir")));

    let add = |source: &str| {
        let mut command = ctl("add", &image);
        command.arg(other.join(source));
        command
    };
    refused(&mut add("dir"), &image, "/dir on the volume is a directory");
    refused(add("file").args(["--to", "dir"]), &image, "is no directory");
    refused(
        add("huge").args(["--to", "dir/file"]),
        &image,
        "is no directory",
    );
    refused(add("huge").args(["--to", ".."]), &image, "cannot have ..");
    refused(add("huge").arg(other.join(".")), &image, "the same name");
    refused(
        add("file").arg(other.join("absent")),
        &image,
        "No such file",
    );
    refused(add("file").arg(other.join("long")), &image, "too long");
    refused(add("file").arg(other.join("huge")), &image, "does not fit");
    refused(
        add("huge").args(["-n", "--json"]),
        &image,
        "\"fits\": false",
    );
    refused(ctl("add", &image).arg(directory.path()), &image, "its own");
    for (paths, why) in [
        ("dir", "-r removes"),
        ("dir/file absent", "no such file"),
        ("-r /", "root directory"),
    ] {
        refused(ctl("rm", &image).args(paths.split(' ')), &image, why);
    }
    refused(ctl("cat", &image).arg("dir"), &image, "it is a directory");

    let held = Drive::open_writable(&image).unwrap();
    let (status, said) = outcome(&mut add("file"));
    assert!(status == 1 && said.contains("in use"), "{said}");
    drop(held);
    run(ctl("protect", &image).arg("on"));
    refused(&mut add("file"), &image, "write-protected");
    refused(ctl("rm", &image).arg("dir/file"), &image, "write-protected");
    run(ctl("protect", &image).arg("off"));

    let before = fs::read(&image).unwrap();
    let said = outcome(add("file").args(["-nv", "--to", "a/b"])).1;
    let steps = "add /a\nadd /a/b\nadd /a/b/file\nadd /a/b/file/x\n4 added\nIt fits";
    assert!(said.starts_with(steps), "{said}");
    run(ctl("rm -rn", &image).arg("dir"));
    assert!(fs::read(&image).unwrap() == before);

    let damaged = Memory::new(before);
    damaged.flip(damaged.entry("dir/file"), 100);
    fs::write(&image, damaged.bytes.take()).unwrap();
    refused(ctl("add", &image).arg(tree.join("dir")), &image, "CRC");
    refused(ctl("rm -r", &image).arg("dir"), &image, "CRC");
    refused(ctl("cat", &image).arg("dir/file"), &image, "CRC");
    make("-m bd", &image, "4M");
    refused(&mut add("file"), &image, "forbids overwriting");
}

#[test]
fn xattrs_and_holes_can_be_left_out() {
    let (_directory, [tree, image, out]) = workplace();
    sparse(&tree.join("file"), 300_000, [100_000].into_iter());
    setfacl("--set u::rw,u:7:rw,g::-,o::-", &tree.join("file"));
    for (making, adding, status) in [("-r 1.50", "add", 1), ("", "add --no-xattrs --no-holes", 0)] {
        let _ = fs::remove_dir_all(&out);
        make(making, &image, "2M");
        let (got, said) = outcome(ctl(adding, &image).arg(tree.join("file")));
        assert_eq!(
            (got, said.contains("narrowed to 0600")),
            (status, status == 1)
        );
        run(ctl("extract", &image).arg(&out));
        let (file, data) = (out.join("file"), fs::read(tree.join("file")).unwrap());
        assert_eq!((mode(&file), xattrs(&file).len()), (0o600, 0));
        assert_eq!(file.metadata().unwrap().blocks() > 500, status == 0);
        let twice = run(ctl("cat", &image).args(["file", "/file"])).stdout;
        assert!(twice == data.repeat(2));
        assert!(extracted(&image) == contents(&tree));
    }
}

#[test]
fn other_names_of_a_file_keep_their_attributes() {
    let (_directory, [tree, image, out]) = workplace();
    fs::create_dir_all(&tree).unwrap();
    fs::write(tree.join("a"), "same").unwrap();
    fs::set_permissions(tree.join("a"), fs::Permissions::from_mode(0o600)).unwrap();
    fs::hard_link(tree.join("a"), tree.join("b")).unwrap();
    make("", &image, "2M");
    run(ctl("add", &image).arg(tree.join(".")));
    fs::remove_file(tree.join("b")).unwrap();
    fs::set_permissions(tree.join("a"), fs::Permissions::from_mode(0o644)).unwrap();
    run(ctl("add", &image).arg(tree.join("a")));
    run(ctl("extract", &image).arg(&out));
    let modes = ["a", "b"].map(|name| out.join(name).metadata().unwrap().mode() & 0o777);
    assert_eq!(modes, [0o644, 0o600]);
    refused(ctl("add", &image).arg("/proc/version"), &image, "no size");
}

#[test]
fn a_signal_keeps_what_has_been_recorded() {
    let (_directory, [tree, image, _]) = workplace();
    fs::create_dir_all(&tree).unwrap();
    for number in 0..2000 {
        fs::write(tree.join(number.to_string()), noise(number, 3000)).unwrap();
    }
    make("-m bdr", &image, "30M");
    let before = image.metadata().unwrap().blocks();
    let mut adding = ctl("add", &image)
        .arg(&tree)
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    while image.metadata().unwrap().blocks() == before {
        assert!(adding.try_wait().unwrap().is_none());
    }
    kill_process(Pid::from_child(&adding), Signal::TERM).unwrap();
    assert!(adding.wait().unwrap().code().is_some());
    let [added, ..] = counts(ctl("add", &image).arg(&tree));
    assert!(added < 2000, "{added}");
}

#[test]
fn a_size_can_have_a_unit() {
    let (_directory, [_, image, _]) = workplace();
    for (options, size, bytes) in [
        ("", "3000", 1_536_000),
        ("", "4G", 4 << 30),
        ("-b 2048", "1.5MiB", 3 << 19),
        ("-m dvdram", "4.7GB", 4_699_998_208),
        ("", "2048k", 2 << 20),
    ] {
        make(options, &image, size);
        assert_eq!(image.metadata().unwrap().len(), bytes, "{size}");
    }
    let file = File::options().write(true).open(&image).unwrap();
    file.set_len(8 << 20).unwrap();
    let grown = json(ctl("grow", &image).arg("4M"));
    let [old, new] = ["old_blocks", "new_blocks"].map(|key| grown[key].as_u64().unwrap());
    assert_eq!(new - old, 4096);
    for size in ["4X", "G", "1.5", "4GG", "99999999999T"] {
        assert_eq!(outcome(mkfs("").arg(&image).arg(size)).0, 2, "{size}");
    }
}
