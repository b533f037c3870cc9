// SPDX-License-Identifier: GPL-2.0

//! Serves one drive to the kernel, and its control socket to tests.

use crate::{control::Request, ring::Ring, target::Target};
use anyhow::{anyhow, Result};
use rustix::mm::{mlockall, MlockAllFlags};
use serde_json::json;
use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::net::{UnixListener, UnixStream},
    path::Path,
    process,
    sync::{Arc, Mutex, MutexGuard},
    thread,
    time::{Duration, Instant},
};
use udfrs_recorder::{DiscFile, Drive};

/// A host that pauses for this long finds an operation with the Immed bit ended.
const PAUSE: Duration = Duration::from_millis(200);

type Shared = Mutex<Drive<DiscFile>>;

fn lock(drive: &Shared) -> Result<MutexGuard<'_, Drive<DiscFile>>> {
    drive.lock().map_err(|_| anyhow!("the drive has panicked"))
}

/// Prints the device node once it exists, and returns when asked to quit.
pub fn serve(drive: Drive<DiscFile>, socket: &Path) -> Result<()> {
    // Reclaim may be waiting for a write to this drive, so the server must not wait for reclaim.
    mlockall(MlockAllFlags::CURRENT | MlockAllFlags::ONFAULT)?;
    rustix::process::configure_io_flusher_behavior(true)?;

    let listener = UnixListener::bind(socket)?;
    let drive = Arc::new(Mutex::new(drive));
    let target = Target::new()?;
    let (ring, served) = (target.ring()?, Arc::clone(&drive));
    // Only now, or the kernel would try to fault in the ring's unused data pages.
    mlockall(MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT)?;
    let commands = thread::spawn(move || serve_ring(ring, &served));
    println!("{}", target.attach()?.display());

    for client in listener.incoming() {
        if commands.is_finished() {
            break;
        }
        let mut client = client?;
        match converse(&mut client, &drive) {
            Ok(false) => {}
            Ok(true) => {
                target.remove()?;
                fs::remove_file(socket)?;
                // The end of the connection tells the client that the device is gone.
                process::exit(0);
            }
            Err(error) => eprintln!("udfrs-recorder: the control socket: {error:#}"),
        }
    }
    commands
        .join()
        .map_err(|_| anyhow!("the drive has panicked"))?
}

fn serve_ring(mut ring: Ring, drive: &Shared) -> Result<()> {
    let mut last = Instant::now();
    loop {
        ring.serve(&mut |command: &[u8], sent: &[u8], reply: &mut [u8]| {
            let mut drive = lock(drive).map_err(|_| udfrs_recorder::Sense::INTERNAL_FAILURE)?;
            if last.elapsed() > PAUSE {
                drive.wait();
            }
            let outcome = drive.execute(command, sent, reply);
            last = Instant::now();
            outcome
        })?;
    }
}

/// Answers one request, and returns whether it was to quit.
fn converse(client: &mut UnixStream, drive: &Shared) -> Result<bool> {
    let mut line = String::new();
    BufReader::new(&*client).read_line(&mut line)?;
    let request = serde_json::from_str(&line);
    let quit = matches!(request, Ok(Request::Quit));
    let outcome = request
        .map_err(Into::into)
        .and_then(|r: Request| r.apply(&mut *lock(drive)?));
    let answer = match outcome {
        Ok(value) => json!({ "ok": value }),
        Err(error) => json!({ "error": format!("{error:#}") }),
    };
    client.write_all(format!("{answer}\n").as_bytes())?;
    Ok(quit)
}
