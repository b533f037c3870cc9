// SPDX-License-Identifier: GPL-2.0

//! Rate limits for log messages.
//!
//! C header: [`include/linux/ratelimit.h`](srctree/include/linux/ratelimit.h)

use crate::bindings;
use kernel::{prelude::*, types::Opaque};

/// A limit at the kernel's default rate.
///
/// # Invariants
///
/// `state` is initialised.
#[pin_data]
pub struct RateLimit {
    #[pin]
    state: Opaque<bindings::ratelimit_state>,
    name: &'static CStr,
}

// SAFETY: The state is not tied to a thread.
unsafe impl Send for RateLimit {}
// SAFETY: `___ratelimit` does its own locking.
unsafe impl Sync for RateLimit {}

impl RateLimit {
    /// Creates a limit that reports what it suppressed under `name`.
    pub fn new(name: &'static CStr) -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is valid for writes.
            state <- Opaque::ffi_init(|slot| unsafe { bindings::ratelimit_default_init(slot) }),
            name,
        })
    }

    /// Counts one message, and returns whether to print it.
    pub fn allow(&self) -> bool {
        // SAFETY: `state` is initialised, by the invariant, and `name` is a C string.
        unsafe { bindings::___ratelimit(self.state.get(), self.name.as_char_ptr()) != 0 }
    }
}
