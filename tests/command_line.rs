//! The commands that need no privileges.

mod decode;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Output};

fn roamcast(args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_roamcast")).args(args).output().unwrap()
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

#[test]
fn check_accepts_every_example() {
    let examples: Vec<_> =
        fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../deploy/examples")).unwrap().collect();
    assert!(examples.len() >= 3);
    for example in examples {
        let output = roamcast(&["check", "-c", example.unwrap().path().to_str().unwrap()]);
        assert!(output.status.success() && text(&output.stdout).contains("valid"), "{output:?}");
        assert_eq!(text(&output.stderr), "");
    }
}

#[test]
fn check_and_doctor_warn_of_discovery_groups_until_they_are_scoped() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("agent.toml");
    let said = |command: &str, keys: &str| {
        let link = "[[agent.link]]\ninterface = \"absent1\"\nroles = []";
        fs::write(&path, format!("run-dir = \"run\"\n[agent]\nuplink = \"absent0\"\n{keys}\n{link}")).unwrap();
        let output = roamcast(&[command, "-c", path.to_str().unwrap()]);
        [text(&output.stdout), text(&output.stderr)].concat()
    };
    for (family, ssdp, range) in [("ipv4", "239.255.255.250", "239.255.0.0/16"), ("ipv6", "ff05::c", "ff05::/16")] {
        for command in ["check", "doctor"] {
            let open = said(command, &format!("family = \"{family}\""));
            assert!([ssdp, range, "scoped-groups"].iter().all(|words| open.contains(words)), "{open}");
            let scoped = said(command, &format!("scoped-groups = [\"{range}\"]"));
            assert!(scoped.contains("agent for IPv") && !scoped.contains("scoped-groups"), "{scoped}");
        }
    }
}

#[test]
fn a_generated_key_is_accepted_and_a_mistake_is_placed() {
    let dir = tempfile::tempdir().unwrap();
    let (path, node) = (dir.path().join("node.toml"), roamcast_lab::site::node_config(1, 10, 1, ""));
    fs::write(dir.path().join("node.key"), roamcast(&["keygen"]).stdout).unwrap();
    let node = format!("run-dir = \"run\"\n{}key-file = \"node.key\"\n", node.split("key =").next().unwrap());
    let run = |args: &[&str], config: &str| {
        fs::write(&path, config).unwrap();
        let output = roamcast(&[args, &["-c", path.to_str().unwrap()]].concat());
        (output.status.code(), text(&output.stderr).to_owned())
    };
    assert_eq!(run(&["check"], &node), (Some(0), String::new()));

    let (code, error) = run(&["check"], &node.replace("/24", ""));
    assert!(code == Some(1) && error.contains("node.toml:4: ") && error.contains("198.18.1.10/24"), "{error}");
    let (code, error) = run(&["show", "status"], &node);
    assert!(code == Some(1) && error.contains("no such roamcast is running"), "{error}");
}

#[test]
fn sim_runs_a_users_scenario_and_writes_every_format() {
    let dir = tempfile::tempdir().unwrap();
    let [scenario, csv, svg] =
        ["campus.toml", "out.csv", "out.svg"].map(|name| dir.path().join(name).to_str().unwrap().to_owned());
    fs::write(&scenario, "[parameters]\nlans = 9\nduration = \"1min\"\nruns = 2\n[[sweep]]\nstay = [\"5s\", \"20s\"]")
        .unwrap();
    let output = roamcast(&["sim", &scenario, "--seed", "3", "--json", "--csv", &csv, "--svg", &svg]);
    let rows: Vec<serde_json::Value> = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (rows.len(), &rows[11]["scenario"], &rows[11]["strategy"], &rows[11]["stay_s"]),
        (12, &"campus".into(), &"locality".into(), &20.0.into())
    );
    for key in ["tunnel_copies", "path_stretch", "feed_handoffs", "joins", "wasted_joins", "joins_ci95"] {
        assert!(rows.iter().all(|row| row[key].is_number()), "{key}");
    }
    assert_eq!(fs::read_to_string(csv).unwrap().lines().count(), 13);
    assert!(fs::read_to_string(svg).unwrap().contains("stay, s"));
    assert!(text(&roamcast(&["sim", &scenario]).stdout).contains(" ±"));
}

#[test]
fn a_label_in_a_csv_file_is_no_formula() {
    let dir = tempfile::tempdir().unwrap();
    let [scenario, csv] = ["@own.toml", "out.csv"].map(|name| dir.path().join(name).to_str().unwrap().to_owned());
    let strategies = ["=1+1", " +1", "-1", "a=b", "a;=1"]
        .map(|label| format!("[[strategy]]\nname = \"mom\"\nlabel = \"{label}\"\n"));
    fs::write(&scenario, format!("[parameters]\nlans = 4\nduration = \"5s\"\nruns = 1\n{}", strategies.concat()))
        .unwrap();
    assert!(roamcast(&["sim", &scenario, "--csv", &csv]).status.success());
    let written = fs::read_to_string(csv).unwrap();
    let starts: Vec<Vec<&str>> = written.lines().skip(1).map(|line| line.split(',').take(3).collect()).collect();
    assert_eq!(starts, ["'=1+1", "' +1", "'-1", "a=b", "a;'=1"].map(|label| ["'@own", "mom", label]));
}

#[test]
fn sim_prints_each_papers_scenario_as_a_valid_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("own.toml");
    for name in ["mom", "mma", "mma-paths", "prediction", "locality", "locality-members"] {
        fs::write(&path, roamcast(&["sim", name, "--print"]).stdout).unwrap();
        assert!(text(&roamcast(&["sim", path.to_str().unwrap(), "--check"]).stdout).contains("valid"));
    }
    assert!(text(&roamcast(&["sim", "absent"]).stderr).contains("not one of mom, mma"));
}

#[test]
fn the_reason_for_ending_is_a_log_entry_like_any_other() {
    let run = ["run", "-c", "absent.toml", "--log-format", "JSON"];
    let entry: serde_json::Value = serde_json::from_slice(&roamcast(&run).stderr).unwrap();
    assert!(entry["level"] == "error" && entry["time"].is_string(), "{entry}");
    assert!(entry["message"].as_str().unwrap().starts_with("absent.toml: cannot read"), "{entry}");

    // systemd names the journal by its device and inode.
    let journal = tempfile::NamedTempFile::new().unwrap();
    let facts = journal.as_file().metadata().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_roamcast"));
    command.args(&run[..3]).env("JOURNAL_STREAM", format!("{}:{}", facts.dev(), facts.ino()));
    assert!(text(&command.output().unwrap().stderr).starts_with("roamcast: absent.toml"));
    command.stderr(journal.reopen().unwrap()).status().unwrap();
    assert!(fs::read_to_string(&journal).unwrap().starts_with("<3>absent.toml"));
}
