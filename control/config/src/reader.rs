//! From a TOML file to its tables, with each mistake reported by file and line.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::check::Fault;
use crate::{keys, text, values};

/// The largest file that is read: room for a million nodes, and an end to reading `/dev/zero`.
pub(crate) const MAX_BYTES: u64 = 256 << 20;

#[derive(Debug, thiserror::Error)]
pub struct Error {
    path: PathBuf,
    line: Option<usize>,
    message: String,
}

/// Reads a text file of less than `max_bytes`, however an editor saved it.
pub fn read(path: &Path, max_bytes: u64) -> Result<String, Error> {
    text::read(path, max_bytes).map_err(|problem| Error {
        path: path.to_owned(),
        line: problem.line,
        message: problem.message,
    })
}

/// Parses the TOML `text` of the file at `path`, and lets `build` check it.
pub fn parse<F: DeserializeOwned, T>(
    path: &Path,
    text: &str,
    build: impl FnOnce(F) -> Result<T, Fault>,
) -> Result<T, Error> {
    let file = toml::from_str(text).map_err(|problem| {
        let lookalike = problem.span().and_then(|span| text::lookalike(text, span.start));
        let hint = lookalike.map(|hint| format!("; {hint}")).unwrap_or_default();
        Fault(problem.span(), values::explain(problem.message()) + &hint)
    });
    file.and_then(build).map_err(|Fault(span, message)| {
        let key = span.as_ref().and_then(|span| text::key_of_value(text, span.start));
        let message = key.map_or(message.clone(), |key| format!("`{key}`: {message}"));
        let line = span.map(|span| text::line_at(text.as_bytes(), span.start));
        Error { path: path.to_owned(), line, message: keys::redact(&message) }
    })
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))?;
        write!(f, ": {}", self.message)
    }
}
