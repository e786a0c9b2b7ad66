//! Each target's properties, on seeded changes to its valid inputs.

use std::panic;

use fastrand::Rng;
use roamcast_properties::{bytes, capture, frame, message, procfs, samples, store, text};

/// Lengths, types and flags that parsers branch on.
const BYTES: [u8; 16] = [0, 1, 2, 3, 4, 6, 8, 16, 32, 34, 0x41, 0x61, 0x7f, 0x80, 0xfe, 0xff];
const VALUES: [&str; 16] = [
    "0",
    "-1",
    "4294967295",
    "1e308",
    "nan",
    "inf",
    "true",
    "[]",
    "{}",
    "\"\"",
    "\"0s\"",
    "\"584000000000y\"",
    "\"::/0\"",
    "\"255.255.255.255/32\"",
    "\"é\"",
    "\"hex:00112233445566778899aabbccddeeff\"",
];

#[test]
fn frames() {
    hold(frame::check, &frame::seeds(), 40_000, change_bytes);
}

#[test]
fn messages() {
    hold(message::check, &message::seeds(), 20_000, change_bytes);
}

#[test]
fn captures() {
    hold(capture::check, &capture::seeds(), 4000, change_bytes);
}

#[test]
fn stores() {
    hold(store::check, &store::seeds(), 5000, change_bytes);
}

#[test]
fn kernel_tables() {
    hold(procfs::check, &procfs::seeds(), 5000, change_bytes);
}

#[test]
fn texts_with_changed_bytes() {
    hold(text::check, &text::seeds(), 1000, change_bytes);
}

#[test]
fn texts_with_changed_lines() {
    hold(text::check, &text::seeds()[1..], 1500, change_lines);
}

#[test]
fn mending_restores_the_checksums() {
    for sample in samples::all() {
        let mut packet = sample.packet.clone();
        bytes::mend(&mut packet);
        assert_eq!(packet, sample.packet, "{}", sample.kind);
    }
}

/// Also fails if the changes are so coarse or so mild that they try only one of a parser's two answers.
fn hold(check: fn(&[u8]) -> bool, seeds: &[Vec<u8>], cases: usize, change: fn(&mut Rng, &mut Vec<u8>, &[u8])) {
    let (mut rng, mut accepted) = (Rng::with_seed(1), 0);
    for case in 0..cases {
        let mut input = seeds[case % seeds.len()].clone();
        for _ in 0..rng.usize(1..4) {
            let other = &seeds[rng.usize(..seeds.len())];
            change(&mut rng, &mut input, other);
        }
        let outcome = panic::catch_unwind(|| check(&input));
        accepted += usize::from(outcome.unwrap_or_else(|_| panic!("case {case}: b\"{}\"", input.escape_ascii())));
    }
    assert!((cases / 100..cases - cases / 100).contains(&accepted), "{accepted} of {cases} were accepted");
}

fn change_bytes(rng: &mut Rng, input: &mut Vec<u8>, other: &[u8]) {
    let at = rng.usize(..=input.len());
    let end = input.len().min(at + rng.usize(1..20));
    match (rng.u8(..12), input.get_mut(at)) {
        (0..3, Some(byte)) => *byte ^= 1 << rng.u8(..8),
        (3..6, Some(byte)) => *byte = BYTES[rng.usize(..BYTES.len())],
        (6..9, Some(byte)) => *byte = rng.u8(..),
        (9, _) => input.truncate(at),
        (10, _) => _ = input.drain(at..end),
        _ => _ = input.splice(at..at, other.iter().copied().skip(rng.usize(..other.len())).take(rng.usize(1..40))),
    }
}

fn change_lines(rng: &mut Rng, input: &mut Vec<u8>, other: &[u8]) {
    let [mut lines, others] =
        [input, other].map(|text| String::from_utf8_lossy(text).lines().map(str::to_owned).collect::<Vec<String>>());
    let at = rng.usize(..lines.len());
    match (rng.u8(..4), lines[at].rsplit_once('=')) {
        (0, _) => _ = lines.remove(at),
        (1, _) | (_, None) => lines.insert(at, others[rng.usize(..others.len())].clone()),
        (_, Some((key, _))) => lines[at] = format!("{key}= {}", VALUES[rng.usize(..VALUES.len())]),
    }
    *input = lines.join("\n").into_bytes();
}
