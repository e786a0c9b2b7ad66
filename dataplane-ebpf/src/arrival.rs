//! The first step: what the frame holds, and through which tunnel it came.

use roamcast_abi::{Hop, Host, Interface, Reason, Role};

use crate::frame::Frame;
use crate::headers::{ETHERNET, Ethernet, Station, folds_to_ones, protocol};
use crate::ip::{IP, Ip, control, from_map, same, tunnel};
use crate::maps;
use crate::verdict::{Delivery, Stop};
use crate::{multicast, unicast};

/// Every header that a decision may read: a tunnel, an IP header, and the start of the transport.
pub const HEADERS: u32 = 128;

/// A datagram and how it got here.
pub struct Arrival {
    pub interface: &'static Interface,
    pub ethernet: Ethernet,
    /// The datagram's own header, inside any tunnel, with the tunnel's congestion mark applied.
    pub header: Ip,
    /// Bytes of tunnel header before it.
    pub wrapping: u32,
    /// The tunnel's hop; zero for none, and for a tunnel from a node's home address.
    pub tunnel: u32,
    /// The host's own stack is sending it.
    pub outbound: bool,
    /// TC may put it off, which it does at most once.
    pub can_wait: bool,
}

impl Arrival {
    #[inline(always)]
    pub fn on(interface: &'static Interface, outbound: bool) -> Self {
        let (ethernet, header) = (Ethernet::default(), Ip::default());
        Self { interface, ethernet, header, wrapping: 0, tunnel: Hop::NONE, outbound, can_wait: false }
    }

    /// Reads the frame and fills in `delivery`. Both are filled in place: moving a structure may
    /// split a pointer in halves, which the verifier forbids.
    #[inline(always)]
    pub fn decide<F: Frame>(&mut self, frame: &F, delivery: &mut Delivery) -> Result<(), Stop> {
        self.ethernet = *frame.at(0).ok_or(Stop::PASS)?;
        self.header = *frame.at(ETHERNET).ok_or(Stop::PASS)?;
        if self.ethernet.kind != Ip::ETHER_TYPE || !self.header.fits(frame.packet_len()) {
            return Err(Stop::PASS);
        }
        if !self.ethernet.destination.is_group() {
            // A frame for another station, seen through a promiscuous device.
            if !self.outbound
                && self.interface.role != Role::TAP
                && !self.ethernet.destination.is(Station::new(self.interface.mac))
                && !self.ethernet.destination.is(Station::new(maps::settings().tap_mac))
            {
                return Err(Stop::PASS);
            }
        }
        if !self.outbound && self.is_for_tunnel_end() {
            if control::is_unknown_to_kernel(frame, self) {
                // The controller's socket has its copy by the time that TC runs.
                return Err(if F::IS_TC { Stop::CONSUMED } else { Stop::PASS });
            }
            self.open_tunnel(frame)?;
        }
        if control::is_for_link(frame, self) || !F::IS_TC && self.checksum_is_pending(frame) {
            return Err(Stop::PASS);
        }
        if !self.header.is_multicast() && !self.ethernet.destination.is_group() {
            match unicast::decide(frame, self, delivery) {
                // It may be for the broadcast address of the sender's home link.
                Err(stop) if stop == Stop::drop(Reason::UnknownNode) && self.is_tunnelled() => {}
                decided => return decided,
            }
        }
        multicast::decide(frame, self, delivery)
    }

    /// For any role but the tap's. The first test is of constants, and spares the verifier the other daemon's code.
    #[inline(always)]
    pub fn is_on(&self, role: Role) -> bool {
        (role == Role::ROAMING) == (maps::settings().is_node != 0) && self.interface.role == role
    }

    #[inline(always)]
    pub fn is_tunnelled(&self) -> bool {
        self.wrapping != 0
    }

    #[inline(always)]
    pub fn len(&self) -> u32 {
        self.header.total_len()
    }

    /// Where the datagram starts in the frame.
    #[inline(always)]
    pub fn offset(&self) -> usize {
        // The mask changes nothing, but bounds the value for the verifier.
        ETHERNET + (core::hint::black_box(self.wrapping) & 0x3c) as usize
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
            counters.received.add(self.len() + self.wrapping);
        }
    }

    #[inline(always)]
    fn is_for_tunnel_end(&self) -> bool {
        if self.header.is_multicast() {
            return self.header.protocol == Ip::IN_IP && self.is_on(Role::UPLINK);
        } else if self.ethernet.destination.is_group() {
            return false;
        }
        same(self.header.destination(), from_map(&maps::settings().address))
            || self.is_on(Role::ROAMING) && same(self.header.destination(), from_map(&self.interface.address))
    }

    /// Moves on to the datagram inside, if this is a tunnel packet.
    #[inline(always)]
    fn open_tunnel<F: Frame>(&mut self, frame: &F) -> Result<(), Stop> {
        let Some((wrapping, tunnel)) = tunnel::recognise(frame, self) else { return Ok(()) };
        let outer = &self.header;
        // A standard node tunnels its multicast from its home address (RFC 5944 §4.4).
        if tunnel == Hop::NONE && maps::host(outer.source()).is_none_or(|host| host.flags & Host::STANDARD == 0) {
            return Err(Stop::drop(Reason::UnknownPeer));
        }

        let malformed = Stop::drop(Reason::MalformedTunnel);
        self.wrapping = wrapping;
        let inner = frame.at::<Ip>(self.offset()).ok_or(malformed)?;
        if !outer.is_intact() || !inner.fits(outer.total_len().saturating_sub(self.wrapping)) || inner.ttl == 0 {
            return Err(malformed);
        }
        if tunnel == Hop::NONE && !same(inner.source(), outer.source()) {
            return Err(Stop::drop(Reason::UnknownPeer));
        }
        if outer.is_multicast() && !same(inner.destination(), outer.destination()) {
            return Err(malformed);
        }
        let tos = merge_ecn(outer.tos(), inner.tos()).ok_or(Stop::drop(Reason::Congestion))?;
        self.header = *inner;
        self.header.set_tos(tos);
        self.tunnel = tunnel;
        Ok(())
    }

    /// Looks into a datagram that is wrapped for a node, since its agent hands that on as it is.
    #[inline(always)]
    fn checksum_is_pending<F: Frame>(&self, frame: &F) -> bool {
        let offset = self.offset() + if self.header.protocol == Ip::IN_IP { IP } else { 0 };
        let Some(header) = frame.at::<Ip>(offset).filter(|header| !header.is_fragment()) else { return false };
        let field = match header.protocol {
            protocol::UDP => 6,
            protocol::TCP => 16,
            _ => return false,
        };
        let len = header.total_len().wrapping_sub(header.header_len() as u32);
        let checksum = frame.at::<u16>(offset + header.header_len() + field);
        checksum.is_some_and(|checksum| is_pending(*checksum, self.interface.flags, header, header.protocol, len))
    }
}

/// Whether the sender of `len` bytes of `protocol` left their checksum to a device that the frame never passed. It
/// then holds the pseudo-header's sum. TC keeps that debt on record and XDP does not. One complete checksum in 65,536
/// looks the same and merely takes the slower way.
#[inline(always)]
pub fn is_pending(checksum: u16, interface_flags: u8, header: &Ip, protocol: u8, len: u32) -> bool {
    interface_flags & Interface::VIRTUAL != 0
        && checksum != 0
        && folds_to_ones(header.pseudo_header_sum(protocol, len as u16) + u64::from(!checksum))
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
