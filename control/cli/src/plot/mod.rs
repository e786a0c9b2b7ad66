//! Results as SVG pictures.

mod bench;
mod demo;
mod sim;

use std::path::Path;

use anyhow::{Context, Result};
pub use bench::fan_out;
pub use demo::reception;
use plotters::coord::Shift;
use plotters::prelude::*;
pub use sim::sweeps;

const FONT: &str = "sans-serif";
const BLUE: RGBColor = RGBColor(0, 114, 178);
const GREEN: RGBColor = RGBColor(0, 158, 115);
const GREY: RGBColor = RGBColor(150, 150, 150);
const ORANGE: RGBColor = RGBColor(230, 159, 0);
const RED: RGBColor = RGBColor(213, 94, 0);
/// They stay apart for the colour-blind.
const PALETTE: [RGBColor; 8] = [GREY, RED, BLUE, GREEN, RGBColor(204, 121, 167), ORANGE, RGBColor(86, 180, 233), BLACK];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

fn save(file: &Path, size: (u32, u32), draw: impl FnOnce(&Area<'_>) -> Result<()>) -> Result<()> {
    let mut svg = String::new();
    {
        let canvas = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        canvas.fill(&WHITE)?;
        draw(&canvas)?;
        canvas.present()?;
    }
    std::fs::write(file, svg).with_context(|| format!("cannot write {}", file.display()))
}
