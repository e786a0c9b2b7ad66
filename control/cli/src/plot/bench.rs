//! The benchmark's fan-out results.

use anyhow::Result;
use plotters::prelude::*;
use roamcast_lab::bench::{Case, Path, Row};

use super::{Area, BLUE, FONT, GREEN, GREY, RED, save};

const SERIES: [(Path, &str, RGBColor); 4] = [
    (Path::Bare, "bare XDP", GREY),
    (Path::Xdp, "roamcast, XDP", BLUE),
    (Path::Tc, "roamcast, TC", GREEN),
    (Path::Vxlan, "kernel VXLAN", RED),
];

pub fn fan_out(rows: &[Row], file: &std::path::Path) -> Result<()> {
    save(file, (960, 460), |canvas| draw(canvas, rows))
}

fn draw(canvas: &Area<'_>, rows: &[Row]) -> Result<()> {
    // Of two families the first, since their lines would hide each other.
    let Some(first) = rows.first().map(|row| row.setup) else { return Ok(()) };
    let is_drawn = |row: &&Row| (row.setup.case, row.setup.groups, row.setup.family) == (Case::Fanout, 1, first.family);
    let rows: Vec<&Row> = rows.iter().filter(is_drawn).collect();
    let point = |row: &&Row| (row.setup.fanout.ilog2(), row.delivered_per_second as f64 / 1e6);
    let (widest, fastest) =
        rows.iter().map(point).fold((1, 0.0_f64), |most, point| (most.0.max(point.0), most.1.max(point.1)));
    for (panel, bytes) in canvas.split_evenly((1, 2)).iter().zip(first.sizes()) {
        let mut chart = ChartBuilder::on(panel);
        chart
            .caption(format!("{}, {bytes}-byte frames", first.family), (FONT, 20))
            .margin(16)
            .x_label_area_size(44)
            .y_label_area_size(52);
        let mut chart = chart.build_cartesian_2d(0..widest, 0.0..1.5 * fastest)?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc("tunnels")
            .y_desc("million copies a second, one core")
            .label_style((FONT, 15))
            .light_line_style(TRANSPARENT);
        mesh.x_labels(6).x_label_formatter(&|power| (1 << power).to_string()).draw()?;
        for (path, name, colour) in SERIES {
            let points = rows.iter().filter(|row| row.path == path && row.frame_bytes == bytes).map(point);
            let line = LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3);
            chart
                .draw_series(line)?
                .label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(2)));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font((FONT, 15))
            .background_style(WHITE)
            .draw()?;
    }
    Ok(())
}
