// SPDX-License-Identifier: GPL-2.0

//! The life of a mount: requests, the commit interval and signals, which take turns.

use crate::{
    alone::Alone,
    attach::{Attached, Point},
    errno::Answer,
    log,
    server::Server,
};
use anyhow::Result;
use fuser::{Errno, INodeNo, Notifier};
use nix::sys::signal::{SigSet, Signal};
use rustix::event::{poll, PollFd, PollFlags, Timespec};
use std::{
    os::fd::{AsFd, OwnedFd},
    panic, process,
    sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock},
    thread,
    time::{Duration, Instant},
};

/// The least time between intervals, in which requests get their turn.
const BREATH: Duration = Duration::from_millis(1);
const NO_INTERVAL: Duration = Duration::from_secs(3600);

struct Shared {
    /// It goes when the mount has ended.
    server: Mutex<Option<Alone>>,
    new_interval: Condvar,
    kernel: OnceLock<Notifier>,
    /// Whether all that was written has reached the volume, once the server has gone.
    is_whole: OnceLock<bool>,
}

/// The server, for any thread.
#[derive(Clone)]
pub struct Service(Arc<Shared>);

/// Tells whether the kernel has ended the connection on `fuse`, as an unmount does.
fn has_ended(fuse: &OwnedFd) -> bool {
    let mut wanted = [PollFd::new(fuse, PollFlags::empty())];
    poll(&mut wanted, Some(&Timespec::default())).is_ok()
        && wanted[0].revents().contains(PollFlags::ERR)
}

impl Service {
    pub fn new(make: impl FnOnce() -> Result<Server> + Send) -> Result<Self> {
        Ok(Self(Arc::new(Shared {
            server: Some(Alone::new(make)?).into(),
            new_interval: Condvar::new(),
            kernel: OnceLock::new(),
            is_whole: OnceLock::new(),
        })))
    }

    fn lock(&self) -> MutexGuard<'_, Option<Alone>> {
        self.0.server.lock().expect("a panic ends the program")
    }

    /// Runs `work` once it is its turn.
    pub fn with<T: Send>(&self, work: impl FnOnce(&mut Server) -> Answer<T> + Send) -> Answer<T> {
        let mut turn = self.lock();
        turn.as_mut().ok_or(Errno::ENOTCONN)?.with(|server| {
            let before = server.mount.due();
            let answer = work(server);
            server.keep_lease();
            if server.mount.due() != before {
                self.0.new_interval.notify_one();
            }
            answer
        })
    }

    /// Has the kernel write back what was stored to `inodes` through mappings, and drop its copies.
    fn invalidate(&self, inodes: Vec<INodeNo>) {
        for number in inodes {
            // It fails for an inode that has gone since.
            let _ = (self.0.kernel.get()).map(|kernel| kernel.inval_inode(number, 0, 0));
        }
    }

    /// Does the same and `then` something, while the requests that this may take are served.
    pub fn refresh(&self, inodes: Vec<INodeNo>, then: impl FnOnce() + Send + 'static) {
        if inodes.is_empty() {
            return then();
        }
        let service = self.clone();
        thread::spawn(move || {
            service.invalidate(inodes);
            then();
        });
    }

    /// Closes the volume, and lets go of what it is on.
    pub fn end(&self) {
        let mut turn = self.lock();
        if let Some(mut server) = turn.take() {
            self.0.is_whole.get_or_init(|| server.with(Server::close));
        }
    }

    fn keep_time(&self) {
        let mut turn = self.lock();
        while let Some(server) = turn.as_mut() {
            let due = server.with(|server| {
                if server.mount.due().is_some_and(|due| due <= Instant::now()) {
                    server.mount.end_interval();
                    server.keep_lease();
                }
                server.mount.due()
            });
            let time = due
                .map_or(NO_INTERVAL, |due| due - Instant::now())
                .max(BREATH);
            (turn, _) =
                (self.0.new_interval.wait_timeout(turn, time)).expect("a panic ends the program");
        }
    }

    fn take_signals(&self, signals: SigSet, fuse: &OwnedFd, mut point: Point) {
        while signals.wait() == Ok(Signal::SIGIO) {
            if has_ended(fuse) {
                self.end();
            } else if let Some(server) = self.lock().as_mut() {
                server.with(Server::yield_image);
            }
        }
        self.invalidate(
            self.with(|server| Ok(server.changeable_inodes()))
                .unwrap_or_default(),
        );
        self.end();
        if let Err(error) = point.detach() {
            log::warn(format_args!("cannot unmount: {error}"));
        }
        process::exit((self.0.is_whole.get() != Some(&true)).into());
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
        let fuse = session.as_fd().try_clone_to_owned()?;
        self.0.kernel.get_or_init(|| session.notifier());
        if let Some(server) = self.lock().as_mut() {
            server.with(Server::want_lease);
        }
        thread::spawn(move || timer.keep_time());
        thread::spawn(move || listener.take_signals(signals, &fuse, point));
        let served = session.run();
        self.end();
        served?;
        Ok(self.0.is_whole.get() == Some(&true))
    }
}
