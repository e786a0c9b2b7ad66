//! The commands that need no privileges.

use std::fs;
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
