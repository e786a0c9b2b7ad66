//! For the terminal: rows of JSON as a table, and a progress bar.

use anyhow::Result;
use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressStyle};
use roamcast_daemon::observe::Row;
use serde_json::Value;

/// Columns that hold numbers are aligned to the right.
pub fn render<'a>(header: impl IntoIterator<Item = &'a str>, rows: &[Vec<Value>]) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    let header: Vec<&str> = header.into_iter().collect();
    if !header.is_empty() {
        table.set_header(header);
    }
    table.add_rows(rows.iter().map(|row| row.iter().map(text)));
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        let cells = || rows.iter().filter_map(|row| row.get(index)).filter(|cell| !cell.is_null());
        if cells().next().is_some() && cells().all(Value::is_number) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// A daemon's rows under their fields' names. `what` is what there is none of otherwise.
pub fn of_rows(rows: &[Row], what: &str) -> String {
    let Some(first) = rows.first() else { return format!("no {what}") };
    let cells: Vec<Vec<Value>> = rows.iter().map(|row| row.values().cloned().collect()).collect();
    render(first.keys().map(String::as_str), &cells)
}

/// A progress bar, which shows only where standard error is a terminal.
pub fn progress(steps: u64) -> Result<ProgressBar> {
    let progress =
        ProgressBar::new(steps).with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} {elapsed}")?);
    progress.tick();
    Ok(progress)
}

fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.to_owned(),
        Value::Number(number) if number.is_f64() => format!("{:.2}", number.as_f64().unwrap_or_default()),
        Value::Number(number) => number.to_string(),
        Value::Array(items) if !items.is_empty() => items.iter().map(text).collect::<Vec<String>>().join("\n"),
        Value::Object(fields) if !fields.is_empty() => {
            let present = fields.iter().filter(|(_, value)| !value.is_null());
            present.map(|(name, value)| format!("{name}={}", text(value))).collect::<Vec<String>>().join(" ")
        }
        _ => "-".to_owned(),
    }
}
