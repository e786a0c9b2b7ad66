//! A large group that is sent far faster than its copies can leave.

use roamcast_wire::extension::Extensions;
use roamcast_wire::registration::Code;

use crate::bursts::*;
use crate::deliveries::Deliveries;
use crate::endpoints::*;
use crate::packets::{Puppet, request, signed};
use crate::support::*;

scenarios!([(xdp, "xdp", V4)] every_drop_is_counted_and_the_rest_is_served);

const LARGE: SocketAddrV4 = group(1);
const SMALL: SocketAddrV4 = group(2);
const OUTPUTS: u16 = 1024;
/// The endpoints whose datagrams are read, which are also the small group's. The others' are only counted.
const SAMPLED: [u16; 3] = [0, OUTPUTS / 2, OUTPUTS - 1];
/// In each turn the large group gets a full poll, and the small one a datagram. That is 65 million copies a second.
const TURNS_PER_SECOND: u32 = 1000;
const LEN: usize = 100;

/// A host that counts and discards the tunnel packets of all endpoints but the sampled ones, as no capture could.
struct Tally(Host);

impl Tally {
    fn new(site: &Site, agent: &Agent) -> Result<Self> {
        let host = site.fixed_host(&agent.router, 98)?;
        let chain = "chain in { type filter hook prerouting priority 0; ip protocol 4 counter drop; }";
        execute(&host, &format!("nft 'table ip tally {{ {chain}; }}'"))?;
        let router = &agent.router.host;
        execute(router, &format!("ip route replace {ENDPOINTS} via 198.18.1.98"))?;
        for number in SAMPLED {
            router.add_route(&format!("{}/32", endpoint(number)), "eth1", Some("198.18.1.99"))?;
        }
        Ok(Self(host))
    }

    fn copies(&self) -> Result<u64> {
        let rules = execute(&self.0, "nft list table ip tally")?;
        Ok(rules.split_whitespace().skip_while(|word| *word != "packets").nth(1).unwrap().parse()?)
    }
}

fn every_drop_is_counted_and_the_rest_is_served(site: &Site) -> Result<()> {
    let agent = site.agent(1, FAR_PEERS)?;
    let endpoints = Endpoints::behind(site, &agent, &agent.router)?;
    let tally = Tally::new(site, &agent)?;
    prepare_for_bursts(site, &agent, "eth1")?;
    endpoints.add(&agent, 0..OUTPUTS, LARGE)?;
    SAMPLED.into_iter().try_for_each(|number| endpoints.add(&agent, number..number + 1, SMALL))?;
    [LARGE, SMALL].into_iter().try_for_each(|group| await_tree(site, group))?;
    let mut deliveries = Deliveries::watch(site, &endpoints)?;
    let puppet = Puppet::remote(site, &agent)?;
    let queue_drops = || drops(&agent.daemon, "queue_full");
    let refusals = || agent.daemon.counter("interface_transmit_drops_total", &["eth1"]);
    let refused_before = refusals()?;

    let large = Bursts::new(&site.source, LARGE)?;
    let small = Bursts::new(&site.source, SMALL)?;
    let mut turn = 0;
    let stream = Stream::paced(TURNS_PER_SECOND, None, move |_| {
        large.send(turn * POLL..(turn + 1) * POLL, LEN).unwrap();
        small.send(turn..turn + 1, LEN).unwrap();
        turn += 1;
    });
    stream.run_for(100)?;
    let dropped_before_registration = queue_drops()?;
    // Judged once the queue has drained, so that a failure does not remove devices under it.
    let answer = puppet.register(signed(&request(site, 10, SOURCE), &Extensions::default()), 64);
    stream.run_for(400)?;
    let turns = stream.stop();

    let copies = u64::from(turns) * (u64::from(POLL) * u64::from(OUTPUTS) + SAMPLED.len() as u64);
    let mut accounted = || {
        let delivered = tally.copies()? + deliveries.copies();
        anyhow::Ok(delivered + queue_drops()? * u64::from(OUTPUTS) + refusals()? - refused_before)
    };
    wait_until(&format!("all {copies} copies have come or are counted"), || Ok(accounted()? >= copies))?;
    assert_eq!(accounted()?, copies);
    assert!(dropped_before_registration > 0, "the queue was not full");
    assert_eq!(answer?, Code::ACCEPTED);

    let refused = refusals()? - refused_before;
    println!(
        "of {} datagrams the queue dropped {}, and the ring refused {refused} copies",
        turns * POLL,
        queue_drops()?
    );
    assert!(deliveries.all().values().all(|numbers| is_increasing(numbers)));
    for number in SAMPLED {
        assert!(!deliveries.of(number, LARGE).is_empty());
        let missing = u64::from(turns) - deliveries.of(number, SMALL).len() as u64;
        assert!(
            missing <= refused.min(u64::from(turns) / 100),
            "endpoint {number} lacks {missing} of the small group's datagrams"
        );
    }
    assert_eq!(row(&agent.daemon, SMALL)?["forwarded"], turns);
    Ok(())
}
