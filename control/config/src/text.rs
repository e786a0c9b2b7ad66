//! Text files as editors save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

pub(super) struct Problem {
    pub line: Option<usize>,
    pub message: String,
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and with any line ending.
pub(super) fn read(path: &Path, max_bytes: u64) -> Result<String, Problem> {
    let problem = |message: String| Problem { line: None, message };
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(max_bytes).read_to_end(&mut bytes));
    if read.map_err(|error| problem(format!("cannot read the file: {error}")))? as u64 == max_bytes {
        return Err(problem(format!("the file is larger than {} MiB", max_bytes >> 20)));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        let text =
            String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<u16>>()).ok().filter(|_| odd.is_empty());
        text.ok_or(problem("the file is damaged UTF-16; save it as UTF-8".to_owned()))
    };
    let text = match bytes.as_slice() {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| Problem {
            line: Some(line_at(error.as_bytes(), error.utf8_error().valid_up_to())),
            message: "this line is not UTF-8; save the file as UTF-8".to_owned(),
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

pub(super) fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

/// The key whose value the text at `offset` is part of, if it stands on the same line.
pub(super) fn key_of_value(text: &str, offset: usize) -> Option<&str> {
    let (before, _) = text.get(..offset)?.rsplit('\n').next()?.rsplit_once('=')?;
    before
        .trim_end()
        .rsplit(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c))
        .next()
        .filter(|key| !key.is_empty())
}

/// Names a lookalike character that a word processor or a web page has put on the line at `offset`.
pub(super) fn lookalike(text: &str, offset: usize) -> Option<&'static str> {
    let line = text.lines().nth(line_at(text.as_bytes(), offset) - 1)?;
    line.chars().take_while(|c| *c != '#').find_map(|c| match c {
        '‘'..='‟' => Some("the line has typographic quotes; use plain ones"),
        _ if !c.is_ascii() && c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}') => {
            Some("the line has a no-break or invisible space; type it again")
        }
        _ => None,
    })
}
