use std::fs;

use roamcast_protocol::config::{MulticastPath, Strategy};
use roamcast_wire::auth::{Algorithm, Between};

use super::*;

const AGENT: &str = include_str!("../../../deploy/examples/agent.toml");
const NODE: &str = include_str!("../../../deploy/examples/node.toml");
const AGENT_6: &str = include_str!("../../../deploy/examples/agent-ipv6.toml");
const NODE_6: &str = include_str!("../../../deploy/examples/node-ipv6.toml");
const SITE: &str = include_str!("../../../deploy/examples/site.toml");
const PROXY: &str = include_str!("../../../deploy/examples/proxy.toml");
const KEY: &str = "00112233445566778899aabbccddeeff";

fn load(bytes: impl AsRef<[u8]>) -> Result<Config, Error> {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("node.key"), format!("HEX:{}\r\n", KEY.to_uppercase())).unwrap();
    fs::write(dir.path().join("roamcast.toml"), bytes).unwrap();
    Config::load(&dir.path().join("roamcast.toml"))
}

fn signature(config: Config) -> Vec<u8> {
    let Role::Node(node) = config.role else { panic!("not a node") };
    let mut message = Vec::new();
    node.security.sign(Between::MobileHome, &mut message);
    message
}

#[test]
fn the_examples_load() {
    let config = load(AGENT).unwrap();
    let Role::Agent(agent) = &config.role else { panic!("not an agent") };
    assert_eq!(config.interfaces, ["eth0", "eth1"]);
    assert_eq!((agent.strategy, agent.mom.providers), (Strategy::Mom, 2));
    assert_eq!(agent.nodes[&"198.18.1.10".parse().unwrap()].first.algorithm, Algorithm::HmacMd5);
    assert_eq!(agent.peer("198.18.0.77".parse().unwrap()).unwrap().first.algorithm, Algorithm::HmacSha256);
    assert!(agent.peer("198.18.1.1".parse().unwrap()).is_none());
    assert_eq!(load(NODE).unwrap().summary(), "node 198.18.1.10/24 on wlan0; home agent 198.18.0.1");
    assert!(!format!("{config:?}").contains(KEY));
}

#[test]
fn only_an_agent_for_fixed_hosts_goes_without_an_address() {
    let bare = "[agent]\nuplink = \"eth0\"\n";
    for (keys, family) in [
        ("", "IPv4"),
        ("family = \"IPv6\"", "IPv6"),
        ("mld.version = 1", "IPv6"),
        ("scoped-groups = [\"ff05::/16\"]", "IPv6"),
    ] {
        let config = load(format!("{bare}{keys}")).unwrap();
        assert_eq!((config.fixed_address(), config.family().to_string().as_str()), (None, family));
    }
    let key = format!("spi = 256\nkey = \"hex:{KEY}\"");
    for (text, remedy) in [
        (format!("{PROXY}roles = [\"foreign\"]"), "with a home or foreign link needs a fixed address"),
        (format!("{PROXY}[[agent.node]]\nhome-address = \"198.18.1.10\"\n{key}"), "with nodes or visitors needs"),
        (format!("{PROXY}[[agent.peer]]\naddress = \"198.18.0.2\"\n{key}"), "with peers needs"),
        (PROXY.replace("[agent]", "[agent]\nfamily = \"ipv6\""), "is not IPv6"),
        (format!("{bare}address = \"198.18.0.1\"\nfamily = \"ipv6\""), "agent.address is IPv4"),
        (format!("{bare}address = \"0.0.0.0\""), "not a host's address"),
    ] {
        let error = load(text).unwrap_err().to_string();
        assert!(error.contains(remedy), "{error}");
    }
}

#[test]
fn the_examples_for_ipv6_load_and_take_no_key_of_ipv4() {
    let Role::Agent(agent) = load(AGENT_6).unwrap().role else { panic!("not an agent") };
    assert_eq!(
        (agent.membership.query_interval.as_secs(), agent.pim.map(|pim| pim.prune_holdtime.as_secs())),
        (10, Some(210))
    );
    assert!(["ff02::fb", "ff12::1"].iter().all(|group| agent.is_scoped(group.parse().unwrap())));
    let Role::Node(node) = load(NODE_6.replace("\"tunnel\" ", "\"Local\"")).unwrap().role else { panic!("not a node") };
    assert_eq!(
        (node.receive, node.send, node.nai.as_ref()),
        (None, MulticastPath::Local, agent.names.get(&node.home_address.addr()))
    );
    for (text, remedy) in [
        (format!("{NODE_6}force-udp = true"), "this is for IPv4"),
        (format!("{NODE_6}lifetime = \"3s\""), "from 4s"),
        (format!("{NODE}send = \"local\""), "this is for IPv6"),
        (NODE_6.replace("\"2001:db8::1\"", "\"fe80::1\""), "not a host's address"),
        (AGENT_6.replace("preset = \"mobile\"", "version = 3"), "from 1 to 2"),
    ] {
        let error = load(text).unwrap_err().to_string();
        assert!(error.contains(remedy), "{error}");
    }
}

#[test]
fn the_longest_range_decides_and_some_groups_are_never_encapsulated() {
    let ranges = [("239.0.0.0/8", "mma"), ("239.1.0.0/16", "locality"), ("232.1.0.0/16", "locality")]
        .map(|(groups, strategy)| format!("[[agent.range]]\ngroups = \"{groups}\"\nstrategy = \"{strategy}\"\n"));
    let text = AGENT.replace("\"mom\"", "\"locality\"").replace("239.255.0.0/16", "239.1.1.0/24") + &ranges.concat();
    let Role::Agent(agent) = load(text).unwrap().role else { panic!("not an agent") };
    let groups = ["225.0.0.1", "239.2.0.1", "239.1.0.1", "239.1.1.1", "232.1.0.1"].map(|group| group.parse().unwrap());
    assert_eq!(groups.map(|group| agent.strategy_of(group) == Strategy::Locality), [true, false, true, true, true]);
    assert_eq!(groups.map(|group| agent.encapsulates_sources(group, &[])), [true, false, true, false, false]);
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let utf16 = |unit: fn(u16) -> [u8; 2], mark: &str| {
        format!("{mark}{NODE}").encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    for bytes in [
        format!("\u{feff}{NODE}").into_bytes(),
        NODE.replace('\n', "\r\n").into_bytes(),
        NODE.replace("hmac-md5", " HMAC-MD5").into_bytes(),
        NODE.replace(&format!("key = \"hex:{KEY}\""), "key-file = \"node.key\"").into_bytes(),
        utf16(u16::to_le_bytes, "\u{feff}"),
        utf16(u16::to_be_bytes, "\u{feff}"),
        utf16(u16::to_le_bytes, ""),
    ] {
        assert_eq!(signature(load(bytes).unwrap()), signature(load(NODE).unwrap()));
    }
}

#[test]
fn each_mistake_names_its_line_and_remedy_and_never_a_key() {
    let quoted = format!("\"hex:{KEY}\"");
    let second_node =
        format!("[[agent.node]]\nhome-address = \"198.18.1.10\" # again\nspi = 256\nkey = {quoted}\n[[agent.peer]]");
    for (from, to, line, remedy) in [
        ("strategy =", "stratagy =", "stratagy", "expected one of `address`"),
        ("\"mom\"", "\"dad\"", "dad", "use one of \"mom\""),
        ("spi = 256", "spi = 5", "spi = 5", "256 or more"),
        ("spi = 256", &format!("spi = {quoted}"), "spi = \"", "whole number"),
        (&quoted, "\"hex:001122\"", "001122", "roamcast keygen"),
        (&quoted, &quoted[..quoted.len() - 1], KEY, "string"),
        (&quoted, &quoted.replace('"', ""), KEY, "quoted"),
        (&format!("key = {quoted}"), "key-file = \"absent\"", "absent", "cannot read"),
        ("[[agent.peer]]", &second_node, "again", "listed twice"),
        ("\"eth1\"", "\"eth0\" # again", "again", "used twice"),
        ("198.18.0.0/24", "198.18.0.9/24", "0.9/24", "write \"198.18.0.0/24\""),
        ("\"198.18.1.10\"", "\"2001:db8::1\"", "2001", "one daemon for each family"),
        ("strategy = \"mom\"", "mld = { version = 1 }", "mld", "this is for IPv6"),
        ("strategy = \"mom\"", "pim = { prune-time = \"9s\" }", "pim", "add routing"),
        ("mode = \"auto\"", "max-skew = 50", "max-skew", "such as \"50ms\""),
        ("mode = \"auto\"", "max-skew = \"1h\"", "max-skew", "from 10ms to 10s"),
        ("strategy = \"mom\"", "mma.join = \"often\"", "often", "`mma.join`: \"often\" is not a rule"),
        ("strategy = \"mom\"", "locality.max-overhead = -1", "-1", "from 0 to inf"),
        (
            "strategy = \"mom\"",
            "range = [{ groups = \"10.0.0.0/8\", strategy = \"mma\" }]",
            "10.0.0.0",
            "range of groups",
        ),
        ("uplink = \"eth0\"", "", "[agent]", "lacks the key `uplink`"),
    ] {
        let text = AGENT.replace(from, to);
        let error = load(&text).unwrap_err().to_string();
        let line = 1 + text.lines().position(|text| text.contains(line)).unwrap();
        assert!(
            error.contains(&format!("roamcast.toml:{line}: ")) && error.contains(remedy),
            "{to}: line {line}: {error}"
        );
        assert!(!error.contains(&KEY[..12]), "{error}");
    }
}

#[test]
fn a_generated_key_loads_and_is_new() {
    let [first, second] =
        [(); 2].map(|()| signature(load(NODE.replace(&format!("hex:{KEY}"), &generate_key().unwrap())).unwrap()));
    assert_ne!(first, second);
}

#[test]
fn what_was_pasted_or_typed_twice_is_named() {
    for (from, to, remedy) in [
        ("\"wlan0\"", "“wlan0”", "typographic quotes"),
        ("spi = ", "spi\u{a0}= ", "no-break or invisible space"),
        ("spi = ", "\u{200b}spi = ", "no-break or invisible space"),
        ("spi = 256", "spi = 256\nspi = 257", "remove one of the two"),
    ] {
        let error = load(NODE.replace(from, to)).unwrap_err().to_string();
        assert!(error.contains(remedy), "{error}");
    }
}

#[test]
fn a_misplaced_key_is_hidden_however_it_is_grouped_and_an_address_is_not() {
    for (size, gap) in [(32, ""), (2, ":"), (4, ":"), (2, " "), (8, " "), (8, "-")] {
        let groups: Vec<&str> = (0..KEY.len()).step_by(size).map(|start| &KEY[start..start + size]).collect();
        let line = format!("key-file = \"hex:{}\"", groups.join(gap));
        let error = load(NODE.replace(&format!("key = \"hex:{KEY}\""), &line)).unwrap_err().to_string();
        assert!(error.contains("/hex:<hidden>: cannot read"), "{error}");
    }
    let address = "2001:1db8:1111:2222:3333:4444:5555:6666";
    assert!(load(NODE.replace("198.18.0.1", address)).unwrap_err().to_string().contains(address));
}

#[test]
fn a_speed_has_one_source_and_a_threshold() {
    let threshold = |keys: &str| match load(format!("{NODE}{keys}")).map_err(|error| error.to_string())?.role {
        Role::Node(node) => Ok::<_, String>(node.prediction.speed_threshold),
        Role::Agent(_) => panic!("not a node"),
    };
    assert_eq!(threshold(""), Ok(None));
    assert_eq!(threshold("speed.gpsd = \"[::1]:2947\""), Ok(Some(2.0)));
    assert_eq!(threshold("speed.command = \"odometer\"\nprediction.speed-threshold = 5"), Ok(Some(5.0)));
    for (keys, remedy) in [
        ("prediction.speed-threshold = 5", "add speed.gpsd or speed.command"),
        ("speed.gpsd = \"localhost\"", "such as \"127.0.0.1:2947\""),
        ("speed.command = \" \"", "it is empty"),
        ("speed = { gpsd = \"127.0.0.1:2947\", command = \"odometer\" }", "either `gpsd` or `command`"),
    ] {
        let error = threshold(keys).unwrap_err();
        assert!(error.contains(remedy), "{error}");
    }
}

#[test]
fn only_a_group_of_the_daemons_family_can_be_traced() {
    let traced = |group: &str| load(AGENT.replace("mode = \"auto\"", &format!("trace = \"{group}\"")));
    assert_eq!(traced("239.1.1.1").unwrap().dataplane.trace, "239.1.1.1".parse().ok());
    assert!(traced("198.18.0.1").is_err() && traced("ff0e::1").is_err());
}

#[test]
fn replay_is_off_by_default_and_has_bounds() {
    let node = NODE.replace("replay =", "#");
    let replay = |keys: &str| match load(format!("{node}{keys}")).map_err(|error| error.to_string())?.role {
        Role::Node(node) => Ok::<_, String>(node.replay.map(|replay| (replay.as_millis(), node.history_limit))),
        Role::Agent(_) => panic!("not a node"),
    };
    assert_eq!(replay(""), Ok(None));
    assert_eq!(replay("replay = \"0s\""), Ok(None));
    assert_eq!(replay("replay = \"1s\"\n[limits]\nhistory = \"2 MiB\""), Ok(Some((1000, 2 << 20))));
    for keys in ["replay = \"2m\"", "[limits]\nhistory = \"1 KiB\""] {
        let error = replay(keys).unwrap_err();
        assert!(error.contains("out of range"), "{error}");
    }
    let config = load(format!("{AGENT}[agent.replay]\nlongest = \"3s\"\nmbit-per-second = 50")).unwrap();
    let Role::Agent(agent) = config.role else { panic!("not an agent") };
    assert_eq!((agent.replay.longest.as_secs(), agent.replay.bits_per_second), (3, 50_000_000));
}

#[test]
fn mistakes_in_upstreams_deliveries_and_clusters_are_named() {
    let upstream = |keys: &str| format!("{SITE}[[agent.upstream]]\n{keys}");
    let cluster = |keys: &str| format!("{SITE}[cluster]\n{keys}");
    for (text, complaint) in [
        (upstream(""), "either `peers` or `interface`"),
        (upstream("interface = \"eth2\""), "has an upstream already"),
        (upstream("interface = \"eth1\"\ngroups = [\"232.0.0.0/8\"]"), "used twice"),
        (upstream("interface = \"eth2\"\ngroups = []"), "the list is empty"),
        (upstream("interface = \"eth2\"\ngroups = [\"10.0.0.0/8\"]"), "not a range of groups"),
        (upstream("interface = \"eth2\"\nsources = [\"232.0.0.0/8\"]"), "not of sources"),
        (upstream("peers = [\"203.0.113.1\"]"), "shares no key"),
        (upstream("peers = [\"198.18.0.3\", \"198.18.0.4\"]\nsources = [\"10.0.0.0/8\"]"), "more than 3 feeds"),
        (
            upstream(
                "peers = [\"198.18.0.3\", \"198.18.0.4\", \"198.18.0.5\"]\ngroups = [\"232.1.0.0/16\"]\n[[agent.upstream]]\ninterface = \"eth2\"\ngroups = [\"232.0.0.0/8\"]",
            ),
            "more than 3 feeds",
        ),
        (SITE.replace("uplink =", "routing = \"pim-dm\"\nuplink ="), "under PIM"),
        (SITE.replace("\"eth1\"", "\"eth1\"\nunicast-listeners = 4"), "this is for delivery"),
        (cluster("name = \"a/b\"\netcd = [\"http://etcd:2379\"]"), "1 to 64 letters"),
        (cluster("name = \"a\"\netcd = []"), "list the client URL"),
        (cluster("name = \"a\"\netcd = [\"etcd:2379\"]"), "a URL with a port"),
        (cluster("name = \"a\"\netcd = [\"https://etcd:2379\"]"), "add `ca-file`"),
        (cluster("name = \"a\"\netcd = [\"https://etcd:2379\"]\ncert-file = \"a.crt\""), "needs both"),
        (format!("{PROXY}[cluster]\nname = \"a\"\netcd = [\"http://etcd:2379\"]"), "with an agent.address"),
    ] {
        let error = load(text).unwrap_err().to_string();
        assert!(error.contains(complaint), "{complaint}: {error}");
    }
    let config = load(upstream("interface = \"eth2\"\ngroups = [\"232.0.0.0/8\"]")).unwrap();
    assert_eq!(config.interfaces, ["eth0", "eth1", "eth2"]);
}
