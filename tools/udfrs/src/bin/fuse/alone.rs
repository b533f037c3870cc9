// SPDX-License-Identifier: GPL-2.0

//! Lets threads take turns with the engine, whose platform counts references without atomics.

#![allow(unsafe_code)]

use crate::server::Server;

/// A server that shares nothing with any thread.
///
/// # Invariants
///
/// Each `Rc` that the server can reach is reachable only through it.
pub struct Alone(Server);

// SAFETY: By the invariant, all copies of an `Rc` move together. The closures that make and use the
// server are `Send`, as are their results, so none is carried in or out. This program keeps none in
// a thread's own storage either.
unsafe impl Send for Alone {}

impl Alone {
    pub fn new<E: Send>(make: impl FnOnce() -> Result<Server, E> + Send) -> Result<Self, E> {
        make().map(Self)
    }

    pub fn with<T: Send>(&mut self, work: impl FnOnce(&mut Server) -> T + Send) -> T {
        work(&mut self.0)
    }
}
