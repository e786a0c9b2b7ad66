//! Programs that know nothing of roamcast: iperf, tshark and `ip`.

use std::path::Path;
use std::process::Command;

use crate::support::*;

on_both_paths! {
    iperf_sends_and_receives_through_a_move,
}

/// Also checks that the capture holds a packet for each of the display filters.
pub fn assert_well_formed(capture: &Path, kinds: &[&str]) -> Result<()> {
    let list = |filter: &str, more: &[&str]| {
        let checksums = ["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"];
        let output =
            Command::new("tshark").arg("-nr").arg(capture).args(checksums).args(["-Y", filter]).args(more).output()?;
        anyhow::ensure!(output.status.success(), "{output:?}");
        Ok(String::from_utf8(output.stdout)?)
    };
    // An address that changes hands is what proxy ARP is for.
    assert_eq!(list("_ws.malformed || _ws.expert.severity >= warning && !arp.duplicate-address-detected", &[])?, "");
    let statistics = list("frame", &["-qz", &format!("io,stat,0,{}", kinds.join(","))])?;
    let counts = statistics
        .lines()
        .find(|line| line.contains("<>"))
        .unwrap()
        .split('|')
        .skip(2)
        .filter_map(|cell| cell.trim().parse::<u64>().ok());
    assert_eq!(counts.filter(|count| *count > 0).count(), 2 * kinds.len(), "{statistics}");
    Ok(())
}

fn iperf_sends_and_receives_through_a_move(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let node = site.node(1, 10, 1, "")?;
    node.move_to(&home)?;
    let iperf = |host: &Host, name: &str, args: &str| {
        Process::spawn(&site.lab, name, host.command("iperf")?.args(args.split(' ')))
    };
    let server = iperf(&node.host, "server", "-s -u -B 239.1.1.1 -i 0.5")?;
    wait_until("iperf has joined", || Ok(!row(&home.daemon, GROUP)?.is_null()))?;
    let _client = iperf(&site.source, "client", "-c 239.1.1.1 -u -T 8 -b 5M -t 60")?;
    // Each report ends in "lost/total (percent)".
    let whole_reports =
        || server.output().lines().filter(|line| line.ends_with("(0%)") && !line.contains("0/0")).count();
    wait_until("it receives at home", || Ok(whole_reports() >= 1))?;

    node.move_to(&foreign)?;
    let before = whole_reports();
    wait_until("it receives away", || Ok(whole_reports() >= before + 3))?;
    assert!(tunnelled(&home)? > 100);
    Ok(())
}

/// Runs the shell blocks of the walk-through, in namespaces of every kind so that its names and paths are its own.
#[test]
fn the_walk_through_works_as_written() -> Result<()> {
    let page = include_str!("../docs/walk-through.md");
    let script: String = page.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    let (host, root) = (Host::new("desk")?, concat!(env!("CARGO_MANIFEST_DIR"), "/../.."));
    let path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH")?);
    let mut shell = host.command("timeout")?;
    shell.args([
        "60",
        "unshare",
        "--mount",
        "--pid",
        "--kill-child",
        "--mount-proc",
        "bash",
        "-ec",
        &format!("mount -t tmpfs run /run\nmount -t tmpfs state /var/lib\n{script}"),
    ]);
    let output = shell.current_dir(root).env("PATH", path).output()?;
    let (printed, logged) = (String::from_utf8(output.stdout)?, String::from_utf8(output.stderr)?);
    let reports = printed.lines().filter(|line| line.ends_with("(0%)") && !line.contains("0/0")).count();
    assert!(output.status.success() && reports >= 3, "{printed}\n{logged}");
    assert!(printed.contains("198.18.1.10   198.18.0.2") && printed.contains("3 received"), "{printed}");
    Ok(())
}
