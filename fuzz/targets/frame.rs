#![no_main]

use roamcast_properties::frame::{check, seeds};

libfuzzer_sys::fuzz_target!(init: roamcast_fuzz::seed("frame", &seeds()), |bytes: &[u8]| {
    check(bytes);
});
