// SPDX-License-Identifier: GPL-2.0

//! The life of a mount: requests, the commit interval and signals, which take turns.

use crate::{
    alone::Alone,
    attach::{Attached, Point},
    log,
    server::Server,
};
use anyhow::Result;
use fuser::Notifier;
use nix::sys::signal::{SigSet, Signal};
use rustix::event::{poll, PollFd, PollFlags, Timespec};
use std::{
    os::fd::{AsFd, OwnedFd},
    panic, process,
    sync::{Arc, Condvar, Mutex, MutexGuard},
    thread,
    time::{Duration, Instant},
};

/// The least time between intervals, in which requests get their turn.
const BREATH: Duration = Duration::from_millis(1);
const NO_INTERVAL: Duration = Duration::from_secs(3600);

/// The server, for any thread.
#[derive(Clone)]
pub struct Service(Arc<(Mutex<Alone>, Condvar)>);

/// Tells whether the kernel has ended the connection on `fuse`, as an unmount does.
fn has_ended(fuse: &OwnedFd) -> bool {
    let mut wanted = [PollFd::new(fuse, PollFlags::empty())];
    poll(&mut wanted, Some(&Timespec::default())).is_ok()
        && wanted[0].revents().contains(PollFlags::ERR)
}

impl Service {
    pub fn new(make: impl FnOnce() -> Result<Server> + Send) -> Result<Self> {
        Ok(Self(Arc::new((Alone::new(make)?.into(), Condvar::new()))))
    }

    fn lock(&self) -> MutexGuard<'_, Alone> {
        self.0 .0.lock().expect("a panic ends the program")
    }

    /// Runs `work` once it is its turn.
    pub fn with<T: Send>(&self, work: impl FnOnce(&mut Server) -> T + Send) -> T {
        let (result, has_new_interval) = self.lock().with(|server| {
            let before = server.mount.due();
            let result = work(server);
            server.keep_lease();
            (result, server.mount.due() != before)
        });
        if has_new_interval {
            self.0 .1.notify_one();
        }
        result
    }

    fn keep_time(&self) {
        let mut turn = self.lock();
        loop {
            let due = turn.with(|server| {
                if server.mount.due().is_some_and(|due| due <= Instant::now()) {
                    server.mount.end_interval();
                }
                server.mount.due()
            });
            let time = due
                .map_or(NO_INTERVAL, |due| due - Instant::now())
                .max(BREATH);
            (turn, _) = (self.0 .1.wait_timeout(turn, time)).expect("a panic ends the program");
        }
    }

    fn take_signals(&self, signals: SigSet, fuse: &OwnedFd, kernel: &Notifier, mut point: Point) {
        while signals.wait() == Ok(Signal::SIGIO) {
            (self.lock()).with(|server| server.yield_image(has_ended(fuse)));
        }
        // The kernel writes back what was stored through mappings before it drops those pages.
        for number in self.with(|server| server.changeable_inodes()) {
            // It fails for an inode that has gone since.
            let _ = kernel.inval_inode(number, 0, 0);
        }
        let is_whole = self.with(Server::close);
        if let Err(error) = point.detach() {
            log::warn(format_args!("cannot unmount: {error}"));
        }
        process::exit((!is_whole).into());
    }

    /// Serves the mount until it ends. Tells whether all that was written has reached the volume.
    pub fn run(&self, Attached { session, point }: Attached) -> Result<bool> {
        // Ending at once is a power cut, which is safer than committing what a bug has left.
        panic::set_hook(Box::new(|panic| {
            log::warn(format_args!("{panic}"));
            process::abort();
        }));
        let signals = SigSet::from_iter([
            Signal::SIGHUP,
            Signal::SIGINT,
            Signal::SIGTERM,
            Signal::SIGIO,
        ]);
        signals.thread_block()?;
        let (timer, listener) = (self.clone(), self.clone());
        let (fuse, kernel) = (session.as_fd().try_clone_to_owned()?, session.notifier());
        self.with(Server::want_lease);
        thread::spawn(move || timer.keep_time());
        thread::spawn(move || listener.take_signals(signals, &fuse, &kernel, point));
        let served = session.run();
        let is_whole = self.with(Server::close);
        served?;
        Ok(is_whole)
    }
}
