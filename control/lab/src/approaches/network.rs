//! The network of Bettstetter, Riedl and Geßler: five PIM-DM routers, each the home agent of a link or two.
//!
//! ```text
//!                       ┌─ B ─┐          ┌── 4
//!     1 ──── A ──── 2 ──┤     ├── 3 ── D ┤
//!                       └─ C ─┘          └── 5 ──── E ──── 6
//! ```
//!
//! Link `n` is 198.18.n.0/24, or its IPv6 counterpart, and the routers are hosts 1 to 5 on each of theirs.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::Result;
use roamcast_wire::Family;

use crate::process::Daemon;
use crate::site::{NODE_KEY, NODE_SPI, Node, key};
use crate::topology::{Host, Lab, Port, Segment, Switch};
use crate::wait::wait_until;

/// Each router's name, its uplink, and the links that it is the home agent of.
const ROUTERS: [(&str, u8, &[u8]); 5] =
    [("A", 2, &[1]), ("B", 3, &[2]), ("C", 2, &[3]), ("D", 3, &[4, 5]), ("E", 5, &[6])];
/// For each router and link, the link and the router that lead there. They are zero for its own links.
const NEXT_HOPS: [[(u8, u8); 6]; 5] = [
    [(0, 0), (0, 0), (2, 2), (2, 2), (2, 2), (2, 2)],
    [(2, 1), (0, 0), (0, 0), (3, 4), (3, 4), (3, 4)],
    [(2, 1), (0, 0), (0, 0), (3, 4), (3, 4), (3, 4)],
    [(3, 2), (3, 2), (0, 0), (0, 0), (0, 0), (5, 5)],
    [(5, 4), (5, 4), (5, 4), (5, 4), (0, 0), (0, 0)],
];
const NODE: u8 = 10;

pub struct Network {
    pub routers: Vec<Router>,
    links: Vec<Segment>,
    pub lab: Lab,
}

pub struct Router {
    pub daemon: Daemon,
    pub host: Host,
    /// By link. The interface on link `n` is `ethN`.
    pub ports: BTreeMap<u8, Port>,
}

impl Network {
    /// Returns once the routers know each other. `more` follows the keys of each `[agent]`.
    pub fn new(binary: &Path, family: Family, mode: &str, more: &str) -> Result<Self> {
        let lab = Lab::new(binary, family)?;
        let links = (1..=6).map(|link| lab.segment(&format!("link{link}"), Switch::Plain)).collect::<Result<_>>()?;
        let mut network = Self { routers: Vec::new(), links, lab };
        network.routers = (1..=5).map(|number| network.router(number, mode, more)).collect::<Result<_>>()?;
        for router in &network.routers {
            let on = |link: &u8| network.routers.iter().filter(|other| other.ports.contains_key(link)).count() - 1;
            let expected: usize = router.ports.keys().map(on).sum();
            wait_until("the routers know each other", || Ok(router.daemon.show("neighbours")?.len() == expected))?;
        }
        Ok(network)
    }

    pub fn link(&self, number: u8) -> &Segment {
        &self.links[usize::from(number) - 1]
    }

    /// A host without roamcast.
    pub fn fixed_host(&self, link: u8, number: u8) -> Result<Host> {
        let host = self.lab.host(&format!("host{link}.{number}"))?;
        self.lab.connect(&host, "eth0", &format!("198.18.{link}.{number}/24"), self.link(link))?;
        host.add_route("0.0.0.0/0", "eth0", Some(&format!("198.18.{link}.{}", home_agent(link))))?;
        Ok(host)
    }

    /// The node whose home is a router's first link, there. `more` follows the keys of `[node]`.
    pub fn node(&self, link: u8, more: &str) -> Result<Node> {
        let host = self.lab.host(&format!("node{link}"))?;
        let key = key(NODE_SPI, NODE_KEY);
        let ports = vec![self.lab.cable(&host, "wlan0")?];
        let config = format!(
            "[node]\ninterfaces = [\"wlan0\"]\nhome-address = \"198.18.{link}.{NODE}/24\"\n\
             home-agent = \"198.18.{link}.{}\"\n{key}{more}\n",
            home_agent(link)
        );
        let daemon = Daemon::start(&self.lab, &host, &config)?;
        let node = Node { daemon, address: Ipv4Addr::new(198, 18, link, NODE), host, ports };
        node.move_onto(self.link(link))?;
        Ok(node)
    }

    /// The PIM messages of a kind that all routers have sent.
    pub fn sent(&self, kind: &str) -> Result<u64> {
        self.counter("pim_messages_total", &["sent", kind])
    }

    /// A metric's sum over all routers.
    pub fn counter(&self, name: &str, labels: &[&str]) -> Result<u64> {
        self.routers.iter().map(|router| router.daemon.counter(name, labels)).sum()
    }

    fn router(&self, number: u8, mode: &str, more: &str) -> Result<Router> {
        let index = usize::from(number) - 1;
        let (name, uplink, homes) = ROUTERS[index];
        let mut ports = BTreeMap::new();
        let host = self.lab.host(name)?;
        for link in homes.iter().copied().chain([uplink]) {
            let address = format!("198.18.{link}.{number}/24");
            ports.insert(link, self.lab.connect(&host, &format!("eth{link}"), &address, self.link(link))?);
        }
        for (link, (over, next)) in (1..).zip(NEXT_HOPS[index]).filter(|(_, (over, _))| *over != 0) {
            host.add_route(
                &format!("198.18.{link}.0/24"),
                &format!("eth{over}"),
                Some(&format!("198.18.{over}.{next}")),
            )?;
        }
        host.forward()?;
        let links = homes.iter().map(|link| format!("[[agent.link]]\ninterface = \"eth{link}\"\nroles = [\"home\"]\n"));
        let config = format!(
            "dataplane.mode = \"{mode}\"\n[agent]\naddress = \"198.18.{home}.{number}\"\nuplink = \"eth{uplink}\"\n\
             routing = \"pim-dm\"\n{more}\n{}[[agent.node]]\nhome-address = \"198.18.{home}.{NODE}\"\n{}",
            links.collect::<String>(),
            key(NODE_SPI, NODE_KEY),
            home = homes[0],
        );
        Ok(Router { daemon: Daemon::start(&self.lab, &host, &config)?, host, ports })
    }
}

fn home_agent(link: u8) -> usize {
    1 + ROUTERS.iter().take_while(|(.., homes)| !homes.contains(&link)).count()
}
