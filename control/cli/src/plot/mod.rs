//! Results as SVG pictures.

mod bench;
mod canvas;
mod demo;
mod sim;

pub use bench::fan_out;
pub use demo::reception;
pub use sim::sweeps;
