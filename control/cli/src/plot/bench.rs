//! The benchmark's fan-out results.

use anyhow::Result;
use plotters::prelude::*;
use roamcast_lab::bench::{Case, FULL_POLL, Path, Row, Size};

use super::canvas::{Area, BLUE, FONT, GREEN, GREY, RED, save};

const SERIES: [(Path, &str, RGBColor); 4] = [
    (Path::Bare, "bare XDP", GREY),
    (Path::Xdp, "roamcast, XDP", BLUE),
    (Path::Tc, "roamcast, TC", GREEN),
    (Path::Vxlan, "kernel VXLAN", RED),
];

const PANELS: [(Size, &str); 3] = [
    (Size::Small, "Small frames"),
    (Size::Video, "1316-byte payloads"),
    (Size::Full, "1500-byte datagrams, fragmented"),
];

pub fn fan_out(rows: &[Row], file: &std::path::Path) -> Result<()> {
    save(file, (1200, 460), |canvas| draw(canvas, rows))
}

fn draw(canvas: &Area<'_>, rows: &[Row]) -> Result<()> {
    // Only the first family is drawn, since the lines of two would hide each other.
    let Some(first) = rows.first().map(|row| row.setup) else { return Ok(()) };
    let is_drawn = |row: &&Row| {
        let is_plain_fanout = row.setup.case == Case::Fanout && row.setup.groups == 1;
        is_plain_fanout && row.setup.family == first.family && row.frames_per_poll == FULL_POLL && row.lost_share == 0.0
    };
    let rows: Vec<&Row> = rows.iter().filter(is_drawn).collect();
    let point = |row: &&Row| (row.setup.fanout.ilog2(), row.delivered_per_second as f64 / 1e6);
    let widest = rows.iter().map(|row| point(row).0).fold(1, u32::max);
    let fastest = rows.iter().map(|row| point(row).1).fold(0.1, f64::max);
    let title = format!("{}, polls of {FULL_POLL} frames. A path that loses at every rate has no point.", first.family);
    let panels = canvas.titled(&title, (FONT, 18))?.split_evenly((1, PANELS.len()));
    for (panel, (size, caption)) in panels.iter().zip(PANELS) {
        let bytes = size.frame_bytes(first.family);
        let mut chart = ChartBuilder::on(panel);
        chart.caption(caption, (FONT, 18)).margin(16).x_label_area_size(44).y_label_area_size(52);
        let mut chart = chart.build_cartesian_2d(0..widest, 0.0..1.5 * fastest)?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc("tunnels")
            .y_desc("million copies a second, one core, no loss")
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
