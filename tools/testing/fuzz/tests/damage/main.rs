// SPDX-License-Identifier: GPL-2.0

//! Tests on damaged volumes. `UDFRS_SOAK=1` runs many more of the fuzzer's cases.

mod agreement;
mod draft;
mod limits;
mod mutation;
mod tools;
