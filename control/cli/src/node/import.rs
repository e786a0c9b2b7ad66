//! The CSV file of `roamcast node add --csv`, as spreadsheets save it.

use std::io::{BufRead, BufReader, Read};
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use csv::{Position, ReaderBuilder, StringRecord, Trim};

const COLUMNS: [&str; 5] = ["home-address", "key", "spi", "algorithm", "nai"];

pub struct Line<'a> {
    pub home_address: IpAddr,
    pub key: &'a str,
    pub spi: Option<u32>,
    pub algorithm: Option<&'a str>,
    pub nai: Option<&'a str>,
}

/// Converts each line that is not blank. No error quotes a line, since it may hold a key.
pub fn read<T>(input: impl Read, convert: impl Fn(Line<'_>) -> Result<T>) -> Result<Vec<T>> {
    let mut input = BufReader::new(input);
    let mut first = Vec::new();
    input.read_until(b'\n', &mut first)?;
    // No column's name has a separator in it.
    let separator = first.iter().copied().find(|byte| b",;\t".contains(byte)).unwrap_or(b',');
    let mut reader =
        ReaderBuilder::new().delimiter(separator).trim(Trim::All).flexible(true).from_reader(first.chain(input));
    let header: Vec<String> =
        reader.headers()?.iter().map(|name| name.to_lowercase().replace(['_', ' '], "-")).collect();
    let columns = COLUMNS.map(|name| header.iter().position(|own| own == name));
    let [home_address, key, spi, algorithm, nai] = columns;
    ensure!(
        home_address.is_some()
            && key.is_some()
            && header.iter().all(|name| name.is_empty() || COLUMNS.contains(&name.as_str())),
        "the first line must name the columns: home-address, key, any of spi, algorithm and nai, and no others"
    );
    let parse = |record: &StringRecord| {
        ensure!(record.len() == header.len(), "it has {} fields, and the first line {}", record.len(), header.len());
        let is_read = |(column, text): (usize, &str)| text.is_empty() || columns.contains(&Some(column));
        ensure!(record.iter().enumerate().all(is_read), "it has a value in a column without a name of its own");
        let field = |column: Option<usize>| record.get(column?).filter(|text| !text.is_empty());
        convert(Line {
            home_address: field(home_address)
                .and_then(|text| text.parse().ok())
                .context("home-address is no address")?,
            key: field(key).unwrap_or_default(),
            spi: field(spi).map(str::parse).transpose().context("spi is no number")?,
            algorithm: field(algorithm),
            nai: field(nai),
        })
    };
    let mut converted = Vec::new();
    for record in reader.records() {
        let record = record?;
        if !record.iter().all(str::is_empty) {
            converted
                .push(parse(&record).with_context(|| format!("line {}", record.position().map_or(0, Position::line)))?);
        }
    }
    Ok(converted)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(text: &str) -> Result<Vec<String>, String> {
        read(text.as_bytes(), |line| Ok(format!("{} {} {:?}", line.home_address, line.key, line.spi)))
            .map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn each_separator_blank_rows_and_an_empty_column_give_the_same_nodes() {
        let text = "\u{feff}Home Address,key,SPI,\r\n192.0.2.1,hex:01,300,\r\n  \r\n,,,\r\n192.0.2.2,hex:02,,\r\n";
        for separator in [",", ";", "\t"] {
            assert_eq!(
                nodes(&text.replace(',', separator)).unwrap(),
                ["192.0.2.1 hex:01 Some(300)", "192.0.2.2 hex:02 None"]
            );
        }
    }

    #[test]
    fn no_value_is_passed_over() {
        for (text, error) in [
            ("home-address,key\n192.0.2.1,hex:01,300\n", "line 2: it has 3 fields, and the first line 2"),
            ("home-address,key,\n192.0.2.1,hex:01,300\n", "line 2: it has a value in a column without"),
            ("home-address,key,key\n192.0.2.1,hex:01,hex:02\n", "line 2: it has a value in a column without"),
            ("home-address,key,sip\n192.0.2.1,hex:01,300\n", "and no others"),
        ] {
            assert!(nodes(text).unwrap_err().contains(error), "{text}");
        }
    }
}
