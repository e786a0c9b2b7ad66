//! What the tunnels bring to each of the [`Endpoints`].

use std::collections::BTreeMap;
use std::ops::Range;

use roamcast_lab::topology::Port;

use crate::bursts::number_of;
use crate::endpoints::{ENDPOINTS, Endpoints, endpoint};
use crate::ip_fragment::Fragment;
use crate::support::*;

/// The numbers of datagrams in the order of their arrival, by the tunnel's destination and their own.
pub type Numbers = BTreeMap<(IpAddr, IpAddr), Vec<u32>>;

pub struct Deliveries {
    capture: Capture,
    family: Family,
    /// The fragments so far, by destination and identification.
    partial: BTreeMap<(IpAddr, u32), Vec<u8>>,
    numbers: Numbers,
}

impl Deliveries {
    pub fn watch(site: &Site, endpoints: &Endpoints) -> Result<Self> {
        Ok(Self::of_capture(site, Capture::towards(&site.lab, &endpoints.port)?))
    }

    /// Takes the tunnels' packets off the agent's cable, before the switch. Switching them would use up the budget of
    /// the softirq that is to empty the cable's ring, which a wire does by itself.
    pub fn take_from(site: &Site, port: &Port) -> Result<Self> {
        let endpoints = text_in_family(site.lab.family, ENDPOINTS);
        let rule = format!("{} daddr {endpoints} drop", site.lab.family.pick("ip", "ip6"));
        let chain = format!("chain in {{ type filter hook ingress device {} priority 0; {rule}; }}", port.name);
        execute(&site.lab.switches, &format!("nft 'table netdev sink {{ {chain}; }}'"))?;
        Ok(Self::of_capture(site, Capture::start(&site.lab, Some(port))?))
    }

    fn of_capture(site: &Site, capture: Capture) -> Self {
        Self { capture, family: site.lab.family, partial: BTreeMap::new(), numbers: Numbers::new() }
    }

    /// It fails on a damaged datagram, and on a fragment that does not continue its packet.
    pub fn all(&mut self) -> &Numbers {
        let frames = std::mem::take(&mut *self.capture.frames());
        let tunnel = ip::tunnel_protocol(self.family);
        let fragments = frames.iter().filter_map(|frame| Fragment::in_frame(&frame.bytes));
        fragments.filter(|fragment| fragment.protocol == tunnel).for_each(|fragment| self.add(&fragment));
        &self.numbers
    }

    pub fn of(&mut self, number: u16, group: SocketAddrV4) -> &[u32] {
        let key = (in_family(self.family, endpoint(number)), in_family(self.family, *group.ip()));
        self.all().get(&key).map_or(&[], Vec::as_slice)
    }

    pub fn copies(&mut self) -> u64 {
        self.all().values().map(|numbers| numbers.len() as u64).sum()
    }

    /// Waits for the last of these datagrams, and checks that each endpoint got them all, once and in order.
    #[track_caller]
    pub fn assert_whole(&mut self, endpoints: Range<u16>, group: SocketAddrV4, numbers: Range<u32>) -> Result<()> {
        let expected = Vec::from_iter(numbers.clone());
        for endpoint in endpoints {
            let what = format!("endpoint {endpoint} has the last of {numbers:?}");
            wait_until(&what, || Ok(self.of(endpoint, group).contains(&(numbers.end - 1))))?;
            let got = self.of(endpoint, group).iter().copied().filter(|number| numbers.contains(number));
            assert_eq!(Vec::from_iter(got), expected, "at endpoint {endpoint}");
        }
        Ok(())
    }

    fn add(&mut self, fragment: &Fragment<'_>) {
        let key = (fragment.destination, fragment.id);
        let mut inner = self.partial.remove(&key).unwrap_or_default();
        assert_eq!(fragment.offset, inner.len(), "a fragment of {key:?} is lost, repeated or out of order");
        inner.extend(fragment.data);
        if fragment.more {
            self.partial.insert(key, inner);
            return;
        }
        let datagram = ip::parse(&inner).unwrap();
        let numbers = self.numbers.entry((fragment.destination, datagram.destination)).or_default();
        numbers.push(number_of(&datagram.payload[8..]));
    }
}
