//! That `roamcast bench` measures what it says. How fast anything is does not matter here.

use std::process::Command;

use crate::endpoints::take_turn_to_fan_out;
use crate::support::*;

/// The frame's bytes and the frames in a poll, in the order of the rows.
const WORKLOADS: [(u32, u32); 6] = [(64, 64), (1358, 64), (1400, 64), (1514, 64), (64, 1), (1514, 1)];

fn quick(arguments: &[&str], paths: &[&str]) -> Result<Vec<Value>> {
    let _turn = take_turn_to_fan_out();
    let output = Command::new(BINARY).args(["bench", "--quick", "--json"]).args(arguments).output()?;
    assert!(output.status.success(), "{output:?}");
    let rows: Vec<Value> = serde_json::from_slice(&output.stdout)?;
    assert_eq!(rows.len(), WORKLOADS.len() * paths.len());
    for (rows, (frame_bytes, frames_per_poll)) in rows.chunks(paths.len()).zip(WORKLOADS) {
        for (row, path) in rows.iter().zip(paths) {
            assert_eq!(row["path"], *path);
            assert_eq!(row["frame_bytes"], frame_bytes);
            assert_eq!(row["frames_per_poll"], frames_per_poll);
            assert!(row["delivered_per_second"].as_u64().unwrap() > 0, "{row}");
        }
    }
    Ok(rows)
}

#[test]
fn every_path_delivers_its_share_and_is_set_against_bare() -> Result<()> {
    for row in quick(&["--case", "merge"], &["xdp", "tc", "bare"])? {
        assert_eq!(row["lost_share"], 0.0, "{row}");
        assert!((1.0..1.1).contains(&row["delivered_share"].as_f64().unwrap()), "{row}");
        assert_eq!(row["to_bare"].is_null(), row["path"] == "bare", "{row}");
        let is_timed = row["path"] == "xdp" && row["frame_bytes"] == 64 && row["frames_per_poll"] == 64;
        assert_eq!(row["own_ns"].is_number(), is_timed, "{row}");
    }
    Ok(())
}

/// A full poll makes 1,024 copies, and `bare` has only the veth's 256 slots for them.
#[test]
fn full_polls_overflow_bare_alone_and_a_lossy_baseline_gives_no_ratio() -> Result<()> {
    for row in quick(&["--fanout", "16"], &["xdp", "tc", "vxlan", "bare"])? {
        let is_bare = row["path"] == "bare";
        let is_full_poll = row["frames_per_poll"] == 64;
        assert_eq!(row["lost_share"] != 0.0, is_bare && is_full_poll, "{row}");
        assert_eq!(row["to_bare"].is_null(), is_bare || is_full_poll, "{row}");
        assert_eq!(row["to_vxlan"].is_null(), row["path"] == "vxlan" || is_bare && is_full_poll, "{row}");
    }
    Ok(())
}

#[test]
fn a_history_is_set_against_none_and_only_its_own_group_is_recorded() -> Result<()> {
    let _turn = take_turn_to_fan_out();
    let arguments = ["bench", "--quick", "--json", "--case", "replay", "--path", "tc"];
    let output = Command::new(BINARY).args(arguments).output()?;
    assert!(output.status.success(), "{output:?}");
    let rows: Vec<Value> = serde_json::from_slice(&output.stdout)?;
    assert_eq!(rows.len(), 12, "two fan-outs, two sizes and three histories");
    for (row, history) in rows.iter().zip(["none", "other-group", "this-group"].iter().cycle()) {
        assert_eq!(row["history"], *history);
        assert_eq!(row["to_no_history"].is_number(), *history != "none", "{row}");
        assert_eq!(
            row["unrecorded_share"].as_f64().is_some_and(|share| share < 1.0),
            *history == "this-group",
            "{row}"
        );
    }
    Ok(())
}
