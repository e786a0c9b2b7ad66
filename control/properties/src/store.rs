//! The store's journal, and an agent that starts from it. The input lacks the checksums, which no change would survive.

use std::net::IpAddr;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use roamcast_config::{Config, Role};
use roamcast_protocol::agent::Agent;
use roamcast_protocol::{Event, InterfaceId, InterfaceState, Now, StateMachine, Time, journal};
use roamcast_wire::Timestamp;

const FORMAT_1: &str = include_str!("../../protocol/tests/network/format-1.store");
/// Just after that file was written.
const WALL: u64 = 17_200_000_001 * 1_000_000_000;

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    Config::load(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../../deploy/examples/agent.toml")).unwrap()
});

pub fn seeds() -> Vec<Vec<u8>> {
    let lines: Vec<String> = FORMAT_1.lines().map(|line| format!("{}\n", &line["01234567 ".len()..])).collect();
    let pairs = lines[1..].iter().map(|line| format!("{}{line}", lines[0]));
    pairs.chain([lines.concat()]).map(String::into_bytes).collect()
}

pub fn check(bytes: &[u8]) -> bool {
    let _ = journal::read(bytes, &CONFIG.interfaces);
    let with_checksum = |line: &[u8]| [format!("{:08x} ", crc32fast::hash(line)).as_bytes(), line, b"\n"].concat();
    let lines = bytes.split(|byte| *byte == b'\n').filter(|line| !line.is_empty());
    let Ok(contents) = journal::read(&lines.flat_map(with_checksum).collect::<Vec<u8>>(), &CONFIG.interfaces) else {
        return false;
    };
    let Role::Agent(config) = &CONFIG.role else { unreachable!() };
    let at = |seconds: u64| Now { time: Time(Duration::from_secs(seconds)), wall: Timestamp(WALL + (seconds << 32)) };
    let mut agent = Agent::new(config.clone(), at(0), 1);
    for index in 0..2 {
        let addresses = vec![format!("{}/24", IpAddr::from([198, 18, index, 1])).parse().unwrap()];
        let state = InterfaceState { addresses, ..InterfaceState::default() };
        agent.handle(at(0), Event::Interface(InterfaceId(index.into()), Some(state)));
    }
    agent.restore(at(0), contents.snapshot);
    agent.poll(at(0));

    let entries = agent.records().flat_map(|record| journal::entry(&record));
    let rewritten: Vec<u8> = journal::header(&CONFIG.interfaces, None).into_iter().chain(entries).collect();
    assert!(journal::read(&rewritten, &CONFIG.interfaces).unwrap().damaged.is_empty());
    // Whatever it was told runs out.
    [1, 100, 66_000, 66_500, 67_000, 67_500, 68_000].into_iter().for_each(|seconds| drop(agent.poll(at(seconds))));
    let view = agent.view();
    assert!(
        view.bindings().is_empty() && view.visitors().is_empty() && view.groups().is_empty(),
        "{:?}",
        view.groups()
    );
    contents.damaged.is_empty()
}
