//! The simulator against the lab.

use std::collections::BTreeSet;

use roamcast_protocol::config::{AgentConfig, PredictionConfig, Strategy};
use roamcast_sim::{Forwarding, Network, Settings, Topology};

use crate::support::*;

const HOMES: [usize; 2] = [0, 1];
/// Each node, and the agent that it goes to.
const ITINERARY: [(usize, usize); 6] = [(0, 0), (1, 1), (0, 2), (1, 2), (0, 3), (1, 1)];
const RATE: u32 = 200;
/// The lab holds for as long as the itinerary takes.
const COST: u32 = 1_000_000;

fn lan(text: &str) -> Option<usize> {
    text.rsplit_once("198.18.0.")?.1.parse::<usize>().ok().map(|number| number - 1)
}

fn observed(agent: &Agent) -> Result<Forwarding> {
    let row = row(&agent.daemon, GROUP)?;
    let names = |key: &str| Vec::from_iter(row[key].as_array().into_iter().flatten().filter_map(Value::as_str));
    let mut tunnels_to: Vec<usize> = names("outputs").into_iter().filter_map(lan).collect();
    tunnels_to.sort_unstable();
    let tunnels_from: BTreeSet<usize> = names("feeds").into_iter().filter_map(lan).collect();
    let is_settled = names("feeds").iter().all(|feed| !feed.contains("resigning"));
    Ok(Forwarding { is_joined: names("feeds").contains(&"tree") || !is_settled, tunnels_from, tunnels_to })
}

fn compare(site: &Site, strategy: Strategy, join_tree: Option<bool>) -> Result<()> {
    let mut agent = AgentConfig::new(Ipv4Addr::UNSPECIFIED.into());
    (agent.strategy, agent.locality.tree_change_cost, agent.stay_threshold) =
        (strategy, COST, Duration::from_secs(3600));
    let settings = Settings {
        agent,
        join_tree,
        prediction: PredictionConfig::default(),
        replay: None,
        graft_delay: Duration::ZERO,
        rate: RATE.into(),
    };
    let mut network = Network::new(Topology::mesh(4, Duration::from_micros(100)), settings, &HOMES, 1);

    let keys = format!(
        "strategy = \"{}\"\nlocality.tree-change-cost = {COST}\npredictive.threshold = \"1h\"\nigmp.last-member-interval = \"200ms\"",
        strategy.name()
    );
    let agents: [Agent; 4] = agents(site, &keys);
    let node_keys = join_tree.map(|join| format!("join-tree = {join}")).unwrap_or_default();
    let members = HOMES.map(|home| Member::new(site.node(home as u8 + 1, 10, 1, &node_keys).unwrap()).unwrap());
    let stream = Stream::start(&site.source, GROUP, RATE)?;
    for (step, (node, to)) in (1..).zip(ITINERARY) {
        network.move_node(node, to);
        network.run_until(Duration::from_secs(10 * step));
        let simulated: Vec<Forwarding> = (0..agents.len()).map(|lan| network.forwarding(lan)).collect();

        members[node].node.move_to(&agents[to])?;
        members[node].receiver.follow(&stream)?;
        let in_lab = || agents.iter().map(observed).collect::<Result<Vec<Forwarding>>>();
        let agreed = wait_until("the lab agrees", || Ok(in_lab()? == simulated));
        assert!(agreed.is_ok(), "after step {step}, the lab has {:?} and the simulator {simulated:?}", in_lab()?);
    }
    Ok(())
}

macro_rules! the_same_feeds_and_tunnels {
    ($($name:ident: $strategy:ident, $join_tree:expr;)*) => {$(
        #[test]
        fn $name() {
            run("xdp", Family::V4, |site| compare(site, Strategy::$strategy, $join_tree));
        }
    )*};
}

the_same_feeds_and_tunnels! {
    mom_is_the_same_in_both: Mom, None;
    remote_is_the_same_in_both: Remote, None;
    bidirectional_is_the_same_in_both: Bidirectional, None;
    mma_is_the_same_in_both: Mma, Some(true);
    predictive_is_the_same_in_both: Predictive, None;
    locality_is_the_same_in_both: Locality, None;
}
