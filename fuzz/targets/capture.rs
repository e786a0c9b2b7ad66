#![no_main]

use roamcast_properties::capture::{check, seeds};

libfuzzer_sys::fuzz_target!(init: roamcast_fuzz::seed("capture", &seeds()), |bytes: &[u8]| {
    check(bytes);
});
