// SPDX-License-Identifier: GPL-2.0

//! Letting go of what a node can build again from the disc: its extent map and its index.

use super::node::Node;

impl Node {
    /// About how many bytes its extent map and its index take.
    pub fn cached_bytes(&self) -> u64 {
        self.extents.as_ref().map_or(0, |all| all.map.bytes())
            + self.index.as_ref().map_or(0, |index| index.bytes())
    }

    /// Tells whether a name can be looked up without a scan.
    pub fn has_index(&self) -> bool {
        self.index.is_some()
    }

    /// Frees both, unless they know more than the disc.
    pub fn shed_caches(&mut self) {
        if self.is_as_loaded() && !self.expects_data() {
            (self.extents, self.index) = (None, None);
        }
    }
}
