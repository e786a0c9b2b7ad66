//! That `roamcast bench` measures what it says. How fast anything is does not matter here.

use std::process::Command;

use crate::support::*;

#[test]
fn every_path_delivers_its_share_and_is_set_against_bare() {
    with_cpus(true, || {
        let output = Command::new(BINARY).args(["bench", "--quick", "--case", "merge", "--json"]).output()?;
        assert!(output.status.success(), "{output:?}");
        let rows: Vec<Value> = serde_json::from_slice(&output.stdout)?;
        let paths: Vec<&str> = rows.iter().map(|row| row["path"].as_str().unwrap()).collect();
        assert_eq!(paths, ["xdp", "tc", "bare"].repeat(2));
        for row in &rows {
            assert!((0.9..1.1).contains(&row["delivered_share"].as_f64().unwrap()), "{row}");
            assert_eq!(row["to_bare"].is_null(), row["path"] == "bare");
            assert_eq!(row["own_ns"].is_number(), row["path"] == "xdp" && row["frame_bytes"] == 64, "{row}");
        }
        Ok(())
    });
}
