//! Keys: how they are written, made, and kept out of messages.

use std::net::Ipv6Addr;
use std::path::Path;

use roamcast_wire::auth::Key;
use toml::Spanned;

use super::check::Fault;
use super::text;
use super::values::Secret;

const MAX_FILE_BYTES: u64 = 1 << 20;
const PREFIX: &str = "hex:";
/// RFC 5944 §5.1 asks for 128 bits.
const MIN_BYTES: usize = 16;
/// Shorter runs of hex digits are ordinary numbers and words.
const REDACTED_RUN: usize = 12;

/// A new 256-bit key, as the configuration takes it.
pub fn generate_key() -> std::io::Result<String> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(|error| std::io::Error::other(error.to_string()))?;
    Ok(text(&bytes))
}

pub(super) fn text(key: &[u8]) -> String {
    format!("{PREFIX}{}", hex::encode(key))
}

pub(super) fn spi(spi: u32) -> Result<u32, String> {
    if spi < 256 { Err(format!("SPI {spi} is reserved by the standard; use 256 or more")) } else { Ok(spi) }
}

/// Reads the file that the configuration's key `name` gives.
pub(super) fn read(file: &Spanned<String>, name: &str, dir: &Path) -> Result<Key, Fault> {
    let path = dir.join(file.get_ref());
    let key = text::read(&path, MAX_FILE_BYTES).map_err(|problem| problem.message).and_then(|text| parse(&text));
    key.map_err(|message| Fault(Some(file.span()), format!("{name} {}: {message}", path.display())))
}

/// `dir` is where a relative `key-file` is looked for; `entry` is a line of the table, for when both are missing.
pub(super) fn resolve<T>(
    key: Option<&Spanned<Secret>>,
    file: Option<&Spanned<String>>,
    dir: &Path,
    entry: &Spanned<T>,
) -> Result<Key, Fault> {
    match (key, file) {
        (Some(key), None) => parse(&key.get_ref().0).map_err(|message| Fault(Some(key.span()), message)),
        (None, Some(file)) => read(file, "key-file", dir),
        (Some(_), Some(file)) => {
            Err(Fault(Some(file.span()), "both `key` and `key-file` are set; remove one".to_owned()))
        }
        (None, None) => Err(Fault(
            Some(entry.span()),
            "this entry has no key; add `key` or `key-file`, from `roamcast keygen`".to_owned(),
        )),
    }
}

/// Hides what may be a key that was put in the wrong place, and that a message therefore quotes.
pub(super) fn redact(message: &str) -> String {
    // Other programs print keys in groups of digits.
    let grouped = [":", " ", "-"].iter().fold(message.to_owned(), |message, gaps| hide(&message, gaps, 2 * MIN_BYTES));
    hide(&grouped, "", REDACTED_RUN)
}

/// Hides each run of `least` or more hex digits, which may have `gaps` between them, unless it is an address.
fn hide(message: &str, gaps: &str, least: usize) -> String {
    let is_gap = |c: char| gaps.contains(c);
    let is_part = |c: char| c.is_ascii_hexdigit() || is_gap(c);
    let pieces = message.split_inclusive(|c: char| !is_part(c)).map(|piece| {
        let run = piece.trim_end_matches(|c: char| !c.is_ascii_hexdigit());
        let is_key = run.chars().filter(char::is_ascii_hexdigit).count() >= least && run.parse::<Ipv6Addr>().is_err();
        if is_key { piece.replacen(run.trim_start_matches(is_gap), "<hidden>", 1) } else { piece.to_owned() }
    });
    pieces.collect()
}

pub(super) fn parse(text: &str) -> Result<Key, String> {
    let remedy = "`roamcast keygen` makes one";
    let text = text.trim().to_ascii_lowercase();
    let digits = text.strip_prefix(PREFIX).ok_or(format!("a key starts with \"{PREFIX}\"; {remedy}"))?;
    let bytes = hex::decode(digits.trim())
        .map_err(|_| format!("a key has an even number of hex digits after \"{PREFIX}\"; {remedy}"))?;
    if bytes.len() < MIN_BYTES {
        return Err(format!("the key has {} bytes and needs at least {MIN_BYTES}; {remedy}", bytes.len()));
    }
    Ok(bytes.into())
}
