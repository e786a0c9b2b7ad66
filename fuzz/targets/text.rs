#![no_main]

use roamcast_properties::{procfs, text};

libfuzzer_sys::fuzz_target!(init: roamcast_fuzz::seed("text", &[text::seeds(), procfs::seeds()].concat()), |bytes: &[u8]| {
    text::check(bytes);
    procfs::check(bytes);
});
