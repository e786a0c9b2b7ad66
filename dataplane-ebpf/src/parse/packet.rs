//! A datagram, and the interface and tunnel that it came by.

use roamcast_abi::{Hop, Host, Interface, Reason, Role};

use super::ethernet::{ETHERNET, Ethernet, MacAddress};
use super::ip::{Ip, control, tunnel};
use super::{Frame, reassembly};
use crate::address::{from_map, same};
use crate::compiler::opaque;
use crate::maps;
use crate::verdict::Stop;

/// A datagram and how it got here.
pub struct Packet {
    pub interface: &'static Interface,
    pub ethernet: Ethernet,
    /// The datagram's own header, inside any tunnel, with the tunnel's congestion mark applied.
    pub header: Ip,
    /// Bytes of tunnel header before it.
    pub tunnel_len: u32,
    /// The tunnel's hop; zero for none, and for a tunnel from a node's home address.
    pub tunnel: u32,
    /// The host's own stack is sending it.
    pub outbound: bool,
}

impl Packet {
    #[inline(always)]
    pub fn on(interface: &'static Interface, outbound: bool) -> Self {
        let ethernet = Ethernet::default();
        Self { interface, ethernet, header: Ip::default(), tunnel_len: 0, tunnel: Hop::NONE, outbound }
    }

    /// Fills the packet in from the frame. It does so in place: moving a structure may split a pointer in halves,
    /// which the verifier forbids.
    #[inline(always)]
    pub fn parse<F: Frame>(&mut self, frame: &F) -> Result<(), Stop> {
        self.ethernet = *frame.at(0).ok_or(Stop::PASS)?;
        self.header = *frame.at(ETHERNET).ok_or(Stop::PASS)?;
        if self.ethernet.kind != Ip::ETHER_TYPE || !self.header.fits(frame.packet_len()) {
            return Err(Stop::PASS);
        }
        if !self.ethernet.destination.is_group() {
            // A frame for another host, seen through a promiscuous device.
            if !self.outbound
                && self.interface.role != Role::TAP
                && !self.ethernet.destination.is(MacAddress::new(self.interface.mac))
                && !self.ethernet.destination.is(MacAddress::new(maps::settings().tap_mac))
            {
                return Err(Stop::PASS);
            }
        }
        if !self.outbound && self.is_for_tunnel_end() {
            if control::is_unknown_to_kernel(frame, self) {
                // The controller's socket has its copy by the time that TC runs.
                return Err(if F::IS_TC { Stop::CONSUMED } else { Stop::PASS });
            }
            if let Some(tunnel) = tunnel::recognise_fragment(frame, self) {
                self.check_sender(tunnel)?;
                self.join_outer_fragment(frame)?;
            }
            self.open_tunnel(frame).inspect_err(|_| self.look_inside(frame))?;
        }
        let is_only_passing = F::IS_TC && self.interface.role == Role::TRANSIT && !self.is_tunnelled();
        if is_only_passing || control::is_for_link(frame, self) { Err(Stop::PASS) } else { Ok(()) }
    }

    /// For any role but the tap's. The first test is of constants, and spares the verifier the other daemon's code.
    #[inline(always)]
    pub fn is_on(&self, role: Role) -> bool {
        (role == Role::ROAMING) == (maps::settings().is_node != 0) && self.interface.role == role
    }

    #[inline(always)]
    pub fn is_tunnelled(&self) -> bool {
        self.tunnel_len != 0
    }

    #[inline(always)]
    pub fn len(&self) -> u32 {
        self.header.total_len()
    }

    /// Where the datagram starts in the frame.
    #[inline(always)]
    pub fn offset(&self) -> usize {
        // The mask changes nothing, but bounds the value for the verifier.
        ETHERNET + (opaque(self.tunnel_len as usize) & 0x3c)
    }

    #[inline(always)]
    pub fn payload_offset(&self) -> usize {
        self.offset() + self.header.header_len()
    }

    /// Not forwarding it: the stack may want a plain datagram, but has no use for a tunnel packet.
    #[inline(always)]
    pub fn refuse(&self, reason: Reason) -> Stop {
        if self.is_tunnelled() { Stop::drop(reason) } else { Stop::decline(reason) }
    }

    /// Counts it as received from its tunnel. Only the hook that settles its fate calls this.
    #[inline(always)]
    pub fn count_tunnelled(&self) {
        if self.tunnel != Hop::NONE
            && let Some(counters) = maps::hop_counters(self.tunnel)
        {
            counters.received.add(self.len() + self.tunnel_len);
        }
    }

    #[inline(always)]
    fn is_for_tunnel_end(&self) -> bool {
        if self.header.is_multicast() {
            return self.header.protocol == Ip::IN_IP && self.is_on(Role::UPLINK);
        } else if self.ethernet.destination.is_group() {
            return false;
        }
        same(self.header.destination(), from_map(maps::own_address()))
            || self.is_on(Role::ROAMING) && same(self.header.destination(), from_map(&self.interface.address))
    }

    /// Refuses a stranger's tunnel packet. A standard node tunnels its multicast from its home address, which has no
    /// hop (RFC 5944 §4.4).
    #[inline(always)]
    fn check_sender(&self, tunnel: u32) -> Result<(), Stop> {
        let is_standard_node = || maps::host(self.header.source()).is_some_and(|host| host.flags & Host::STANDARD != 0);
        if tunnel != Hop::NONE || is_standard_node() { Ok(()) } else { Err(Stop::drop(Reason::UnknownPeer)) }
    }

    /// What is still a fragment afterwards is left to the kernel, and so takes the slow path.
    #[inline(always)]
    fn join_outer_fragment<F: Frame>(&mut self, frame: &F) -> Result<(), Stop> {
        self.join_fragment(frame)?;
        if !self.header.is_fragment() {
            return Ok(());
        }
        if F::IS_TC
            && let Some(counters) = maps::fragment_counters()
        {
            counters.unmatched.add(self.len());
        }
        Err(Stop::PASS)
    }

    /// Puts a first fragment that is held in front of this one, or holds this one, or leaves it as it is.
    #[inline(always)]
    fn join_fragment<F: Frame>(&mut self, frame: &F) -> Result<(), Stop> {
        // With two bindings, each of a node's interfaces gets fragments of the same packet.
        let way_in = if maps::settings().is_node != 0 { self.interface.ifindex } else { self.tunnel };
        match reassembly::join(frame, self.offset(), way_in) {
            Ok(()) => self.header = *frame.at(self.offset()).ok_or(Stop::drop(Reason::NoBuffer))?,
            Err(Stop::PASS) => {}
            Err(stop) => return Err(stop),
        }
        Ok(())
    }

    /// Takes the datagram's header from a tunnel packet that is refused, since drops are reported by group.
    #[inline(always)]
    fn look_inside<F: Frame>(&mut self, frame: &F) {
        if let Some(inner) = frame.at(self.offset()) {
            self.header = *inner;
        }
    }

    /// Moves on to the datagram inside, if this is a tunnel packet.
    #[inline(always)]
    fn open_tunnel<F: Frame>(&mut self, frame: &F) -> Result<(), Stop> {
        let Some((tunnel_len, tunnel)) = tunnel::recognise(frame, self) else { return Ok(()) };
        self.tunnel_len = tunnel_len;
        self.check_sender(tunnel)?;

        let outer = &self.header;
        let malformed = Stop::drop(Reason::MalformedTunnel);
        let inner = frame.at::<Ip>(self.offset()).ok_or(malformed)?;
        if !outer.is_intact() || !inner.fits(outer.total_len().saturating_sub(self.tunnel_len)) || inner.ttl == 0 {
            return Err(malformed);
        }
        if tunnel == Hop::NONE && !same(inner.source(), outer.source()) {
            return Err(Stop::drop(Reason::UnknownPeer));
        }
        if outer.is_multicast() && !same(inner.destination(), outer.destination()) {
            return Err(malformed);
        }
        let outer_tos = outer.tos();
        self.header = *inner;
        self.tunnel = tunnel;
        if self.header.is_fragment() && tunnel::fragments_inside(tunnel, tunnel_len) {
            self.join_fragment(frame)?;
        }
        self.header.set_tos(merge_ecn(outer_tos, self.header.tos()).ok_or(Stop::drop(Reason::Congestion))?);
        Ok(())
    }
}

/// The inner TOS byte after decapsulation, or `None` to drop (RFC 6040 §4.2).
#[inline(always)]
fn merge_ecn(outer: u8, inner: u8) -> Option<u8> {
    const NOT_ECT: u8 = 0;
    const ECT_1: u8 = 1;
    const ECT_0: u8 = 2;
    const CE: u8 = 3;
    match (outer & 3, inner & 3) {
        (CE, NOT_ECT) => None,
        (CE, _) => Some(inner | CE),
        (ECT_1, ECT_0) => Some(inner & !3 | ECT_1),
        _ => Some(inner),
    }
}
