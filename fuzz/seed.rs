//! Seeds are made at each start, so that they follow the formats and no corpus is committed.

use std::fs;
use std::path::Path;

/// Writes them where `cargo fuzz run` keeps the target's corpus, which libFuzzer reads after this.
pub fn seed(target: &str, seeds: &[Vec<u8>]) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).expect("cannot make the corpus folder");
    for (index, seed) in seeds.iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).expect("cannot write a seed");
    }
}
