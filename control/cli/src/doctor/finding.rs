//! What a check has found. Neither a warning nor a failure can be made without a remedy.

use std::fmt::Display;

use serde::Serialize;

#[derive(Clone, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub subject: String,
    #[serde(flatten)]
    pub verdict: Verdict,
}

#[derive(Clone, Serialize)]
pub struct Verdict {
    pub status: Status,
    pub detail: String,
    pub remedy: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    /// The check cannot be decided at present.
    Unknown,
    /// roamcast works, but more slowly or not in every case.
    Warn,
    Fail,
}

impl Verdict {
    pub fn ok(detail: impl Display) -> Self {
        Self { status: Status::Ok, detail: detail.to_string(), remedy: None }
    }

    pub fn unknown(detail: impl Display, remedy: impl Display) -> Self {
        Self::new(Status::Unknown, detail, remedy)
    }

    pub fn warn(detail: impl Display, remedy: impl Display) -> Self {
        Self::new(Status::Warn, detail, remedy)
    }

    pub fn fail(detail: impl Display, remedy: impl Display) -> Self {
        Self::new(Status::Fail, detail, remedy)
    }

    pub fn new(status: Status, detail: impl Display, remedy: impl Display) -> Self {
        Self { status, detail: detail.to_string(), remedy: Some(remedy.to_string()) }
    }

    pub fn of(self, check: &'static str, subject: impl Display) -> Finding {
        Finding { check, subject: subject.to_string(), verdict: self }
    }
}
