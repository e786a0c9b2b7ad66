//! What must hold for any input to each parser. The seeded tests and the targets in `fuzz/` run the same checks.
//!
//! Each target has `seeds`, which are valid inputs, and `check`, which panics where a property fails and
//! otherwise says whether the parser accepted the input.
//!
//! The parsers have no `unsafe`. To fuzz their dependencies under AddressSanitizer, use nightly without `--sanitizer none`.
#![forbid(unsafe_code)]

pub mod bytes;
pub mod capture;
pub mod frame;
pub mod message;
pub mod procfs;
pub mod samples;
pub mod store;
pub mod text;
