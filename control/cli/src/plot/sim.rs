//! A scenario's results: a panel for each sweep and measure.

use std::convert::identity;
use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use roamcast_sim::{Estimate, Measure, Row, Scenario};

use super::canvas::{Area, FONT, PALETTE, save};

const PANEL: (u32, u32) = (480, 340);
const LEGEND_LINE: u32 = 24;
const LEGEND_COLUMNS: usize = 4;
/// An axis whose ends are this far apart is logarithmic.
const WIDE: f64 = 30.0;

struct Panel<'a> {
    /// The sweep's parameters other than the axis.
    title: String,
    /// The parameter along the x axis. Without one, the strategies stand side by side.
    axis: Option<&'a str>,
    measure: Measure,
    rows: Vec<&'a Row<'a>>,
}

pub fn sweeps(scenario: &Scenario, rows: &[Row<'_>], file: &Path) -> Result<()> {
    let panels = panels(scenario, rows);
    let mut labels: Vec<&str> = Vec::new();
    for row in rows {
        labels.extend(Some(row.case.label.as_str()).filter(|label| !labels.contains(label)));
    }
    let has_formula = rows.iter().any(|row| row.formula.is_some());
    let legend_lines = (labels.len() + usize::from(has_formula)).div_ceil(LEGEND_COLUMNS) as u32;
    let legend_height = LEGEND_LINE * legend_lines + 12;
    let lines = panels.len().div_ceil(2);
    save(file, (2 * PANEL.0, legend_height + lines as u32 * PANEL.1), |canvas| {
        let (top, below) = canvas.split_vertically(legend_height);
        legend(&top, &labels, has_formula)?;
        below.split_evenly((lines, 2)).iter().zip(&panels).try_for_each(|(area, panel)| panel.draw(area, &labels))
    })
}

fn panels<'a>(scenario: &'a Scenario, rows: &'a [Row<'a>]) -> Vec<Panel<'a>> {
    let mut panels = Vec::new();
    for (sweep, rows) in scenario.sweeps.iter().zip(rows.chunk_by(|a, b| a.case.sweep == b.case.sweep)) {
        let is_axis = |(key, values): &&(String, usize)| *values > 1 && position(&rows[0], key).is_some();
        let axis = sweep.keys.iter().find(is_axis).map(|(key, _)| key.as_str());
        let title = |row: &Row<'_>| {
            let others = sweep.keys.iter().filter(|(key, _)| Some(key.as_str()) != axis);
            let settings = others.filter_map(|(key, _)| row.case.parameter(key));
            let settings = settings.map(|(name, value)| format!("{name} {}", value.to_string().trim_matches('"')));
            settings.collect::<Vec<String>>().join(", ").replace('_', "-")
        };
        let mut titles: Vec<String> = Vec::new();
        for row in rows {
            titles.extend(Some(title(row)).filter(|title| !titles.contains(title)));
        }
        for (own, measure) in titles.iter().flat_map(|title| sweep.plots.iter().map(move |measure| (title, *measure))) {
            let rows = rows.iter().filter(|row| title(row) == *own).collect();
            panels.push(Panel { title: own.clone(), axis, measure, rows });
        }
    }
    panels
}

fn position(row: &Row<'_>, key: &str) -> Option<f64> {
    row.case.parameter(key)?.1.as_f64()
}

fn legend(area: &Area<'_>, labels: &[&str], has_formula: bool) -> Result<()> {
    let entries = labels.iter().copied().zip(PALETTE.iter().cycle().map(Some));
    for (index, (label, colour)) in entries.chain(has_formula.then_some(("dashed: by formula", None))).enumerate() {
        let x = 70 + (index % LEGEND_COLUMNS) as i32 * 215;
        let y = 18 + (index / LEGEND_COLUMNS) as i32 * LEGEND_LINE as i32;
        colour.map(|colour| area.draw(&Rectangle::new([(x, y - 3), (x + 22, y + 3)], colour.filled()))).transpose()?;
        area.draw(&Text::new(label, (x + 28, y - 6), (FONT, 16)))?;
    }
    Ok(())
}

impl Panel<'_> {
    fn draw(&self, area: &Area<'_>, labels: &[&str]) -> Result<()> {
        let place = |row: &Row<'_>| match self.axis {
            Some(key) => position(row, key).unwrap_or_default(),
            None => labels.iter().position(|label| *label == row.case.label).unwrap_or_default() as f64,
        };
        let (least, most) =
            self.rows.iter().map(|row| place(row)).fold((f64::MAX, 0.0_f64), |(a, b), x| (a.min(x), b.max(x)));
        let is_wide = least > 0.0 && most / least >= WIDE;
        let scale = |x: f64| if is_wide { x.ln() } else { x };
        let margin = if self.axis.is_some() && most > least { (scale(most) - scale(least)) / 25.0 } else { 0.6 };
        let ticks: Vec<f64> = self.rows.iter().filter(|_| self.axis.is_some()).map(|row| scale(place(row))).collect();
        let formula = |row: &Row<'_>| row.formula.and_then(|formula| formula.get(self.measure));
        let tops = self.rows.iter().flat_map(|row| [bounds(row.get(self.measure)).1, formula(row).unwrap_or_default()]);
        let floor = if self.measure == Measure::PathStretch { 1.0 } else { 0.0 };
        let top = Some(tops.fold(0.0, f64::max)).filter(|top| *top > floor).unwrap_or(floor + 1.0);

        let mut chart = ChartBuilder::on(area);
        chart.caption(if self.title.is_empty() { " " } else { &self.title }, (FONT, 16));
        chart.margin(12).x_label_area_size(44).y_label_area_size(66);
        let x_axis = Axis { range: scale(least) - margin..scale(most) + margin, ticks, warp: identity };
        let mut chart = chart.build_cartesian_2d(x_axis, self.y_axis(floor, top))?;
        let name = self.axis.and_then(|key| self.rows[0].case.parameter(key)).map(|(name, _)| name).unwrap_or_default();
        let x_label = |x: &f64| number(if is_wide { x.exp() } else { *x });
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(name.strip_suffix("_s").map_or(name.clone(), |time| format!("{time}, s")).replace('_', " "));
        mesh.y_desc(self.measure.label()).label_style((FONT, 15)).light_line_style(TRANSPARENT);
        mesh.x_label_formatter(&x_label).y_label_formatter(&|y| number(*y)).draw()?;

        for ((index, label), colour) in labels.iter().enumerate().zip(PALETTE.iter().cycle()) {
            // The strategies are drawn side by side, so that equal results do not hide each other.
            let aside = self.axis.map_or(0.0, |_| margin * ((index as f64 + 0.5) / labels.len() as f64 - 0.5));
            let own = self.rows.iter().filter(|row| row.case.label == *label && row.get(self.measure).mean.is_finite());
            let mut points: Vec<(f64, Estimate, Option<f64>)> =
                own.map(|row| (scale(place(row)) + aside, row.get(self.measure), formula(row))).collect();
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            if self.axis.is_some() {
                let line = points.iter().map(|(x, estimate, _)| (*x, estimate.mean));
                chart.draw_series(LineSeries::new(line, colour.filled().stroke_width(2)).point_size(3))?;
                let by_formula = points.iter().filter_map(|(x, _, y)| Some((*x, (*y)?)));
                chart.draw_series(DashedLineSeries::new(by_formula, 6, 5, colour.stroke_width(2)))?;
            } else {
                let bar = |(x, estimate, _): &(f64, Estimate, _)| [(x - 0.35, floor), (x + 0.35, estimate.mean)];
                chart.draw_series(points.iter().map(|point| Rectangle::new(bar(point), colour.filled())))?;
            }
            let ink = if self.axis.is_some() { colour } else { &BLACK };
            let interval = |(x, estimate, _): &(f64, Estimate, _)| {
                [(*x, bounds(*estimate).0.max(floor)), (*x, bounds(*estimate).1)]
            };
            chart.draw_series(points.iter().map(|point| PathElement::new(interval(point), ink)))?;
        }
        Ok(())
    }

    /// Joins may differ a hundredfold between strategies, and are then drawn by their logarithm.
    fn y_axis(&self, floor: f64, top: f64) -> Axis {
        let is_small = |row: &&Row<'_>| (1.0..top / WIDE).contains(&row.get(self.measure).mean);
        if matches!(self.measure, Measure::Joins | Measure::WastedJoins) && self.rows.iter().any(is_small) {
            let powers = std::iter::successors(Some(1.0), |power| Some(10.0 * power)).take_while(|power| *power < top);
            return Axis { range: 0.0..1.3 * top, ticks: [0.0].into_iter().chain(powers).collect(), warp: f64::ln_1p };
        }
        let range = floor..top + (top - floor) / 20.0;
        Axis { ticks: RangedCoordf64::from(range.clone()).key_points(7), range, warp: identity }
    }
}

fn bounds(Estimate { mean, margin }: Estimate) -> (f64, f64) {
    (mean - margin.unwrap_or_default(), mean + margin.unwrap_or_default())
}

fn number(value: f64) -> String {
    ((value * 1e6).round() / 1e6).to_string()
}

struct Axis {
    range: Range<f64>,
    ticks: Vec<f64>,
    /// Maps a value to its place on the axis.
    warp: fn(f64) -> f64,
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, limit: (i32, i32)) -> i32 {
        let [start, end, value] = [self.range.start, self.range.end, *value].map(self.warp);
        RangedCoordf64::from(start..end).map(&value, limit)
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        let mut ticks = self.ticks.clone();
        ticks.sort_by(f64::total_cmp);
        // Ticks are no closer than their labels allow.
        ticks.dedup_by(|next, last| self.map(next, (0, 1600)) - self.map(last, (0, 1600)) < 100);
        ticks
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}
