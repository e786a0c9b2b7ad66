//! Configuration files and scenario files.

use std::io::Write;
use std::path::Path;

use roamcast_config::{Config, Error};
use roamcast_sim::{BUILT_IN, Scenario};
use tempfile::NamedTempFile;

const KEY: &str = "00112233445566778899aabbccddeeff";
const MAX_BYTES: u64 = 1 << 24;
const EXAMPLES: [&str; 5] = [
    include_str!("../../../deploy/examples/agent.toml"),
    include_str!("../../../deploy/examples/agent-ipv6.toml"),
    include_str!("../../../deploy/examples/foreign-agent.toml"),
    include_str!("../../../deploy/examples/node.toml"),
    include_str!("../../../deploy/examples/node-ipv6.toml"),
];
/// The tables that the examples leave out.
const TUNED_AGENT: &str = r#"
metrics.listen = "off"
dataplane = { mode = "tc", max-skew = "100ms" }
limits = { groups = 64, visitors = 8, pending = 8, peers = 8, flows = 512, outputs = 1024, sightings = 4096 }
[agent]
address = "198.18.0.1"
uplink = "eth0"
routing = "pim-dm"
scoped-groups = ["239.255.0.0/16"]
advertisement-interval = "2s"
max-lifetime = "100s"
replay-window = "5s"
peer-timeout = "3s"
link = [{ interface = "eth1", roles = ["foreign"] }]
range = [{ groups = "239.1.0.0/16", strategy = "locality" }]
mom = { providers = 2, redundancy = "standby", selection = "rtt", standby-timeout = "40ms", standby-cache = 32 }
mma = { selection = "closest", join = "never", silence-timeout = "20s" }
predictive.threshold = "5s"
locality = { tree-change-cost = 100, max-hold = "1min", max-overhead = 0.5, sources = "reverse-tunnel" }
igmp = { version = 2, robustness = 3, query-interval = "60s", last-member-interval = "2s" }
"#;

pub fn seeds() -> Vec<Vec<u8>> {
    let bare = |text: &str| {
        let line = |line: &str| match line.split('#').next().unwrap_or_default().trim_end() {
            line if line.starts_with("key-file") => format!("key = \"hex:{KEY}\"\n"),
            "" => String::new(),
            line => format!("{line}\n"),
        };
        text.lines().map(line).collect::<String>()
    };
    let texts: Vec<String> =
        EXAMPLES.into_iter().chain([TUNED_AGENT]).chain(BUILT_IN.map(|(_, text)| text)).map(bare).collect();
    [as_windows_saves(&texts[0])].into_iter().chain(texts.into_iter().map(String::into_bytes)).collect()
}

pub fn check(bytes: &[u8]) -> bool {
    let file = saved(bytes);
    let path = file.path();
    let Ok(text) = roamcast_config::read(path, MAX_BYTES) else { return false };
    assert_eq!(roamcast_config::read(saved(&as_windows_saves(&text)).path(), MAX_BYTES).unwrap(), text);
    // It could name any file of the machine, also by escapes. Its contents go through the readers checked here.
    if ["key-file", "\\u", "\\U", "\\x"].iter().any(|word| text.contains(word)) {
        return false;
    }
    let config = Config::load(path).inspect_err(|error| check_error(error, path, &text));
    let scenario = Scenario::parse(path, &text).inspect_err(|error| check_error(error, path, &text));
    assert!(
        config.iter().all(|config| !config.interfaces.is_empty() && config.summary().starts_with(config.role_name()))
    );
    assert!(scenario.iter().all(|scenario| scenario.trials() > 0));
    config.is_ok() || scenario.is_ok()
}

fn check_error(error: &Error, path: &Path, text: &str) {
    let message = error.to_string();
    let rest = message.strip_prefix(&format!("{}:", path.display())).expect("an error names its file");
    if let Some(Ok(line)) = rest.split(':').next().map(str::parse::<usize>) {
        assert!((1..=text.split('\n').count()).contains(&line), "{message}");
    }
    let (start, end) = KEY.split_at(KEY.len() / 2);
    assert!(!rest.contains(start) && !rest.contains(end), "{message}");
}

fn as_windows_saves(text: &str) -> Vec<u8> {
    format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn saved(bytes: &[u8]) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    file
}
