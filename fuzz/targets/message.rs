#![no_main]

use roamcast_properties::message::{check, seeds};

libfuzzer_sys::fuzz_target!(init: roamcast_fuzz::seed("message", &seeds()), |bytes: &[u8]| {
    check(bytes);
});
