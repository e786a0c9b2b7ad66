//! `roamcast decode`, as a process.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::{roamcast, text};

/// Little-endian pcap, of raw IP.
const HEADER: [u8; 24] = [0xd4, 0xc3, 0xb2, 0xa1, 2, 0, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 0, 0, 101, 0, 0, 0];
const RECORD: [u8; 16] = [61, 0, 0, 0, 0x20, 0xa1, 7, 0, 28, 0, 0, 0, 28, 0, 0, 0];
const LEAVE: [u8; 28] =
    [0x45, 0, 0, 28, 0, 0, 0, 0, 1, 2, 0xcf, 0xdd, 10, 0, 0, 1, 224, 0, 0, 2, 0x17, 0, 0xf8, 0xfc, 239, 1, 1, 1];

fn capture(frames: usize, tail: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, [&HEADER[..], &[&RECORD[..], &LEAVE].concat().repeat(frames), tail].concat()).unwrap();
    file
}

#[test]
fn its_json_is_one_array_even_of_an_empty_or_a_cut_file() {
    let run = |file: NamedTempFile| {
        let output = roamcast(&["decode", file.path().to_str().unwrap(), "--json"]);
        let error = text(&output.stderr).replace(file.path().to_str().unwrap(), "FILE");
        (output.status.code(), serde_json::from_slice::<Value>(&output.stdout).unwrap(), error)
    };
    let leave = |frame: u8| {
        json!({
            "frame": frame, "time": 61.5, "protocol": "igmp", "kind": "leave",
            "source": "10.0.0.1", "destination": "224.0.0.2", "version": 2, "group": "239.1.1.1",
        })
    };
    assert_eq!(run(capture(0, &[])), (Some(0), json!([]), String::new()));
    let error = "roamcast: FILE: the file is cut short after frame 2, or a length there is damaged\n";
    assert_eq!(run(capture(2, &RECORD)), (Some(1), json!([leave(1), leave(2)]), error.to_owned()));
}

#[test]
fn it_reads_standard_input_and_ends_quietly_when_its_reader_does() {
    let file = capture(10_000, &[]);
    for (args, first) in
        [(&["decode", "-"][..], "    1 00:01:01.500000 10.0.0.1 > "), (&["decode", "-", "--json"], "[")]
    {
        let mut command = Command::new(env!("CARGO_BIN_EXE_roamcast"));
        command.args(args).stdin(File::open(&file).unwrap()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let line = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(line.starts_with(first) && output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    }
}
