//! Names a place in one source's stream, which has no sequence numbers and may repeat a datagram on purpose.
//!
//! The name is the digests of the datagrams up to the place, and the time of the last. It means the point in another
//! record of the stream where most of those digests match, counting backwards. Of equal points it means one with the
//! same IPv4 identification, and else the nearest in time. So a stream that repeats itself within a round trip may be
//! ambiguous by that many datagrams.

use std::time::Duration;

use roamcast_wire::replay::MAX_RUNS;

use super::datagram::Mark;

/// The most datagrams that are compared.
pub(crate) const MAX_CONTEXT: usize = u8::MAX as usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Found {
    /// The index of the last datagram before the place.
    pub index: usize,
    /// Every digest of the name has its match.
    pub is_certain: bool,
}

/// `context` has the latest digest first. That is the one of `last`, and a point counts only within `window` of it.
pub(crate) fn locate(marks: &[Mark], context: &[u32], last: Mark, window: Duration) -> Option<Found> {
    let distance = |index: &usize| marks[*index].at.0.abs_diff(last.at.0);
    let is_candidate = |index: &usize| marks[*index].digest == last.digest && distance(index) <= window;
    let mut candidates: Vec<usize> = (0..marks.len()).filter(is_candidate).collect();
    candidates.sort_by_key(|index| (marks[*index].identification != last.identification, distance(index)));
    let mut best: Option<(usize, usize)> = None;
    for index in candidates {
        let pairs = marks[..=index].iter().rev().zip(context);
        let matched = pairs.take_while(|(mark, digest)| mark.digest == **digest).count();
        // A record that begins inside the context does not contradict it.
        if matched == context.len().min(index + 1) {
            return Some(Found { index, is_certain: matched == context.len() });
        } else if best.is_none_or(|(most, _)| matched > most) {
            best = Some((matched, index));
        }
    }
    best.map(|(_, index)| Found { index, is_certain: false })
}

/// A context as it is sent. Counting repeats lets a name reach back to where they began.
pub(crate) fn runs(context: &[u32]) -> Vec<(u32, u8)> {
    let runs = context[..context.len().min(MAX_CONTEXT)].chunk_by(|a, b| a == b);
    runs.take(MAX_RUNS).map(|run| (run[0], run.len() as u8)).collect()
}

pub(crate) fn expand(runs: &[(u32, u8)]) -> Vec<u32> {
    runs.iter().flat_map(|(digest, count)| std::iter::repeat_n(*digest, (*count).into())).take(MAX_CONTEXT).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Time;

    /// A letter for each datagram, a millisecond apart. A capital has another identification.
    fn find(record: &str, name: &str, at_ms: u64) -> Option<(usize, bool)> {
        let mark = |ms, letter: char| Mark {
            at: Time(Duration::from_millis(ms)),
            digest: letter.to_ascii_lowercase().into(),
            identification: letter.is_uppercase().into(),
        };
        let marks: Vec<Mark> = (0..).zip(record.chars()).map(|(ms, letter)| mark(ms, letter)).collect();
        let context = expand(&runs(&name.chars().rev().map(|letter| mark(0, letter).digest).collect::<Vec<_>>()));
        let found = locate(&marks, &context, mark(at_ms, name.chars().last()?), Duration::from_millis(20))?;
        Some((found.index, found.is_certain))
    }

    #[test]
    fn the_context_outweighs_the_time() {
        assert_eq!(find("xabbbbbbbbbbbbc", "abbbbbbbbbb", 13), Some((11, true)));
        assert_eq!(find("xyhzhwh", "yh", 6), Some((2, true)));
    }

    #[test]
    fn the_identification_and_then_the_time_decide_among_equals() {
        assert_eq!(find("hhhHhhhhhh", "hhH", 6), Some((3, true)));
        assert_eq!(find("hhhhhhhhhh", "hhh", 6), Some((6, true)));
        assert_eq!(find("ababababab", "ab", 7), Some((7, true)));
        assert_eq!(find("hhhhhhhhhh", "hhhhhhhh", 2), Some((2, false)));
    }

    #[test]
    fn a_record_may_lack_some_of_the_context_but_not_its_end() {
        assert_eq!(find("xabde", "abcd", 3), Some((3, false)));
        assert_eq!(find("xabde", "abc", 3), None);
        assert_eq!(find("xabde", "ab", 30), None);
    }
}
