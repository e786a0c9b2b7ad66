//! The configuration file: read strictly, with each mistake reported by file, line and remedy.
#![forbid(unsafe_code)]

mod address;
mod build;
pub mod check;
mod cluster;
mod file;
mod homes;
mod keys;
mod model;
pub mod nodes;
mod reader;
mod routing;
pub mod strategy;
mod table;
mod text;
mod upstreams;
pub mod values;

use std::path::Path;

pub use cluster::ClusterConfig;
pub use homes::check_homes;
pub use keys::generate_key;
pub use model::{Config, DEFAULT_RUN_DIR, DataplaneConfig, Mode, Role, SpeedSource};
use reader::MAX_BYTES;
pub use reader::{Error, parse, read};

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        parse(path, &read(path, MAX_BYTES)?, |file| build::build(file, path.parent().unwrap_or(Path::new(""))))
    }
}

#[cfg(test)]
mod tests;
