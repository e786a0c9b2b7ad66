#![no_main]

use roamcast_properties::store;

libfuzzer_sys::fuzz_target!(init: roamcast_fuzz::seed("store", &store::seeds()), |bytes: &[u8]| {
    store::check(bytes);
});
