//! `roamcast sim`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use roamcast_sim::{BUILT_IN, Estimate, Measure, Row, Scenario};
use serde_json::{Map, Value, json};

use crate::{plot, table};

/// The measures that every table has, besides those that the sweep plots.
const USUAL_COLUMNS: [Measure; 6] = [
    Measure::TunnelCopies,
    Measure::PathStretch,
    Measure::FeedHandoffs,
    Measure::Joins,
    Measure::WastedJoins,
    Measure::MissedPercent,
];

#[derive(clap::Args)]
pub struct Arguments {
    /// A paper's experiment (mom, mma, mma-paths, prediction, locality or locality-members), `outage`, or a scenario file
    #[arg(default_value = "mom")]
    scenario: PathBuf,
    /// The same seed gives the same results
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print a paper's scenario as a file to start from, and run nothing
    #[arg(long, conflicts_with_all = ["json", "csv", "svg", "check"])]
    print: bool,
    /// Only validate the scenario
    #[arg(long, conflicts_with_all = ["json", "csv", "svg"])]
    check: bool,
    /// Also write the results to this file
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Also draw the results in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print a JSON array with an object for each point and strategy
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let built_in = BUILT_IN.iter().find(|(name, _)| arguments.scenario.as_os_str().eq_ignore_ascii_case(name));
    let path = arguments.scenario.display();
    let names = BUILT_IN.map(|(name, _)| name).join(", ");
    let scenario = match built_in {
        Some((_, text)) if arguments.print => return Ok(write!(out, "{text}")?),
        Some((name, text)) => Scenario::parse(Path::new(name), text)?,
        None if arguments.print => bail!("--print takes one of {names}"),
        None if !arguments.scenario.exists() => bail!("{path} is no file, and not one of {names}"),
        None => Scenario::load(&arguments.scenario)?,
    };
    if arguments.check {
        return Ok(writeln!(out, "{path}: valid: {} cases, {} runs in all", scenario.cases.len(), scenario.trials())?);
    }

    let progress = table::progress(scenario.trials())?;
    let rows = roamcast_sim::run(&scenario, arguments.seed, || progress.inc(1));
    progress.finish_and_clear();
    let objects: Vec<Map<String, Value>> = rows.iter().map(|row| object(&scenario, arguments.seed, row)).collect();
    // The results are printed first, so that a file which cannot be written does not lose them.
    let text = if arguments.json { serde_json::to_string_pretty(&objects)? } else { describe(&scenario, &rows) };
    let printed = writeln!(out, "{text}");
    if let Some(file) = &arguments.csv {
        write_csv(&objects, file).with_context(|| format!("cannot write {}", file.display()))?;
    }
    arguments.svg.as_ref().map_or(Ok(()), |file| plot::sweeps(&scenario, &rows, file))?;
    Ok(printed?)
}

/// Every object of a scenario has the same keys.
fn object(scenario: &Scenario, seed: u64, row: &Row<'_>) -> Map<String, Value> {
    let case = row.case;
    let formula = row.formula;
    let mut object = Map::new();
    let mut add = |key: &str, value: Value| _ = object.insert(key.to_owned(), value);
    add("scenario", json!(scenario.name));
    add("strategy", json!(case.settings.agent.strategy.name()));
    add("label", json!(case.label));
    add("sweep", json!(case.sweep + 1));
    let varied = scenario.sweeps.iter().flat_map(|sweep| &sweep.keys);
    varied.filter_map(|(key, _)| case.parameter(key)).for_each(|(name, value)| add(&name, value));
    add("seed", json!(seed));
    add("runs", json!(case.runs()));
    for (name, measure) in Measure::NAMES {
        let Estimate { mean, margin } = row.get(*measure);
        add(name, json!(mean));
        add(&format!("{name}_ci95"), json!(margin));
        // The formulas go here, so that they keep their columns in a CSV file as measures are added.
        if *measure == Measure::MessageCost {
            add("formula_delay_ms", json!(formula.map(|formula| formula.delay_ms)));
            add("formula_message_cost", json!(formula.map(|formula| formula.message_cost)));
            add("formula_full_message_cost", json!(formula.map(|formula| formula.full_message_cost)));
        }
    }
    add("formula_home_message_cost", json!(formula.map(|formula| formula.home_message_cost)));
    object
}

fn write_csv(objects: &[Map<String, Value>], file: &Path) -> Result<()> {
    let mut csv = csv::Writer::from_path(file)?;
    objects.first().map(|first| csv.write_record(first.keys())).transpose()?;
    let field = |value: &Value| match value {
        Value::Null => String::new(),
        Value::String(text) => text.split_inclusive([';', '\t', '\n']).map(as_text).collect(),
        other => other.to_string(),
    };
    objects.iter().try_for_each(|object| csv.write_record(object.values().map(field)))?;
    Ok(csv.flush()?)
}

/// A spreadsheet takes such a cell for a formula, even in quotes. Some also start a cell at a semicolon or a tab.
fn as_text(cell: &str) -> String {
    if cell.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell.to_owned() }
}

fn describe(scenario: &Scenario, rows: &[Row<'_>]) -> String {
    let mut parts = Vec::new();
    for (sweep, rows) in scenario.sweeps.iter().zip(rows.chunk_by(|a, b| a.case.sweep == b.case.sweep)) {
        let is_shown = |measure: &Measure| USUAL_COLUMNS.contains(measure) || sweep.plots.contains(measure);
        let measures: Vec<Measure> = Measure::NAMES.iter().map(|(_, measure)| *measure).filter(is_shown).collect();
        let keys = |varies: bool| sweep.keys.iter().filter(move |(_, values)| (*values > 1) == varies);
        let values =
            |row: &Row<'_>, varies: bool| Vec::from_iter(keys(varies).filter_map(|(key, _)| row.case.parameter(key)));
        let line = |row: &Row<'_>| {
            let cell = |measure: &Measure| {
                let formula = row.formula.and_then(|formula| formula.get(*measure));
                json!(
                    estimate(row.get(*measure))
                        + &formula.map(|value| format!(" [{}]", figure(value, value))).unwrap_or_default()
                )
            };
            let point = values(row, true).into_iter().map(|(_, value)| plain(&value));
            point.chain([json!(row.case.label)]).chain(measures.iter().map(cell)).collect()
        };
        let names = values(&rows[0], true).into_iter().map(|(name, _)| name).chain(["strategy".to_owned()]);
        let header: Vec<String> = names.chain(measures.iter().map(|measure| measure.name().to_owned())).collect();
        let fixed: String = values(&rows[0], false).iter().map(|(name, value)| format!(", {name} = {value}")).collect();
        let lines: Vec<Vec<Value>> = rows.iter().map(line).collect();
        parts.push(format!("{}{fixed}\n\n{}", scenario.name, table::render(header.iter().map(String::as_str), &lines)));
    }
    let formulas =
        if rows.iter().any(|row| row.formula.is_some()) { " In brackets: by the paper's formula." } else { "" };
    format!("{}\n\nMeans of the runs, with 95% confidence intervals.{formulas}", parts.join("\n\n"))
}

/// A parameter as the file would give it.
fn plain(value: &Value) -> Value {
    value.as_f64().filter(|_| value.is_f64()).map_or(value.clone(), |number| json!(number.to_string()))
}

fn estimate(Estimate { mean, margin }: Estimate) -> String {
    match margin.filter(|margin| *margin > 0.0) {
        _ if !mean.is_finite() => "-".to_owned(),
        Some(margin) => format!("{} ±{}", figure(mean, mean), figure(margin, mean)),
        None => figure(mean, mean),
    }
}

/// Formats a value with the decimals that suit a number as large as `like`.
fn figure(value: f64, like: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|bound| like < **bound && like != 0.0).count();
    format!("{value:.decimals$}")
}
