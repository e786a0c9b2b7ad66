//! Which frames the controller's packet sockets get, in classic BPF.

use nix::libc;
use roamcast_linux::netlink::POINT_TO_POINT;
use roamcast_wire::link::{DHCP_PORT, DHCPV6_PORT};
use roamcast_wire::{Family, PORT};
use socket2::SockFilter;

use self::Label::{Accept, Icmp, Ip, Kind, Next, Options, PointToPoint, Reject, Udp};
use self::Step::{
    At, Byte, ByteAfterHeader, Fact, Half, HalfAfterHeader, IfAnySet, IfAtLeast, IfEqual, MeasureHeader, Return,
};

#[derive(Clone, Copy, PartialEq)]
enum Label {
    Next,
    Ip,
    Icmp,
    Options,
    Udp,
    Kind,
    Accept,
    Reject,
    PointToPoint,
}

/// Offsets are from the start of an Ethernet frame. Those after the header are as if IPv4's had no length.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    At(Label),
    Byte(u32),
    Half(u32),
    /// One of the kernel's ancillary fields for the frame.
    Fact(i32),
    MeasureHeader,
    ByteAfterHeader(u32),
    HalfAfterHeader(u32),
    IfEqual(u16, Label, Label),
    IfAtLeast(u16, Label, Label),
    IfAnySet(u16, Label, Label),
    Return(u32),
}

/// IGMP, PIM, agent discovery, keepalive answers, DHCP clients and registrations.
const IPV4: &[Step] = &[
    Half(20),
    IfAnySet(0x3fff, Reject, Next), // a fragment
    MeasureHeader,
    Byte(23),
    IfEqual(2, Accept, Next),   // IGMP
    IfEqual(103, Accept, Next), // PIM
    IfEqual(1, Next, Udp),      // ICMP
    ByteAfterHeader(14),
    IfEqual(9, Accept, Next),  // advertisement
    IfEqual(10, Accept, Next), // solicitation
    IfEqual(0, Next, Reject),  // echo reply
    HalfAfterHeader(18),
    IfEqual(u16::from_be_bytes(*b"rc"), Accept, Reject),
    At(Udp),
    IfEqual(17, Next, Reject),
    HalfAfterHeader(14),
    IfEqual(PORT, Kind, Next),
    HalfAfterHeader(16),
    IfEqual(DHCP_PORT, Accept, Next),
    IfEqual(PORT, Kind, Reject),
    At(Kind),
    ByteAfterHeader(22),
    IfEqual(1, Accept, Next),   // request
    IfEqual(3, Accept, Reject), // reply
];

/// MLD, PIM, neighbour discovery, Mobile IPv6, DHCP clients and relayed registrations.
const IPV6: &[Step] = &[
    Byte(20),
    IfEqual(17, Udp, Next),
    IfEqual(58, Icmp, Next),
    IfEqual(103, Accept, Next), // PIM
    IfEqual(135, Accept, Next), // mobility header
    IfEqual(43, Options, Next), // routing header
    IfEqual(60, Options, Next), // destination options
    IfEqual(0, Next, Reject),   // hop-by-hop options
    Byte(54),
    IfEqual(58, Accept, Reject),
    At(Options),
    Byte(54),
    IfEqual(135, Accept, Next),
    Half(60),
    IfEqual(u16::from_be_bytes([201, 16]), Accept, Reject), // home address option
    At(Icmp),
    Byte(54),
    IfAtLeast(137, Reject, Next),
    IfAtLeast(133, Accept, Reject), // solicitations and advertisements
    At(Udp),
    Half(54),
    IfEqual(PORT, Kind, Next),
    Half(56),
    IfEqual(DHCPV6_PORT, Accept, Next),
    IfEqual(PORT, Kind, Reject),
    At(Kind),
    Byte(65),
    IfEqual(4, Accept, Next),   // request
    IfEqual(5, Accept, Reject), // reply
];

/// Neighbour solicitations and advertisements.
const NEIGHBOUR_DISCOVERY: &[Step] =
    &[Byte(20), IfEqual(58, Next, Reject), Byte(54), IfEqual(135, Accept, Next), IfEqual(136, Accept, Reject)];

pub(crate) fn control(family: Family) -> Vec<SockFilter> {
    of(family, family.pick(IPV4, IPV6))
}

pub(crate) fn neighbour_discovery() -> Vec<SockFilter> {
    of(Family::V6, NEIGHBOUR_DISCOVERY)
}

fn of(family: Family, checks: &[Step]) -> Vec<SockFilter> {
    let start = [
        Fact(libc::SKF_AD_PROTOCOL),
        IfEqual(family.ether_type().0, Next, Reject),
        Fact(libc::SKF_AD_VLAN_TAG_PRESENT),
        IfEqual(0, Ip, Next),
        Fact(libc::SKF_AD_VLAN_TAG),
        IfAnySet(0xfff, Reject, Next), // it comes again on its VLAN's own device
        At(Ip),
        Fact(libc::SKF_AD_HATYPE),
    ];
    let framings = POINT_TO_POINT.map(|kind| IfEqual(kind, PointToPoint, Next));
    let checks = [checks, &[At(Accept), Return(u32::MAX), At(Reject), Return(0)]].concat();
    assemble(&[&start[..], &framings, &checks, &[At(PointToPoint)], &checks].concat())
}

/// A jump goes to the next step with its label. The steps after [`PointToPoint`] find no Ethernet header.
fn assemble(steps: &[Step]) -> Vec<SockFilter> {
    let instruction = |(index, step): (usize, &Step)| {
        let distance = |label: Label| {
            let skipped = steps.iter().skip(index + 1).take_while(|step| label != Next && **step != At(label));
            skipped.filter(|step| !matches!(step, At(_))).count() as u8
        };
        let jump = |code: u16, operand: u16, then: Label, otherwise: Label| {
            SockFilter::new(code, distance(then), distance(otherwise), operand.into())
        };
        let missing = if steps[..index].contains(&At(PointToPoint)) { 14 } else { 0 };
        Some(match *step {
            At(_) => return None,
            Byte(offset) => SockFilter::new(0x30, 0, 0, offset - missing),
            Half(offset) => SockFilter::new(0x28, 0, 0, offset - missing),
            Fact(field) => SockFilter::new(0x20, 0, 0, (libc::SKF_AD_OFF + field).cast_unsigned()),
            MeasureHeader => SockFilter::new(0xb1, 0, 0, 14 - missing),
            ByteAfterHeader(offset) => SockFilter::new(0x50, 0, 0, offset - missing),
            HalfAfterHeader(offset) => SockFilter::new(0x48, 0, 0, offset - missing),
            IfEqual(operand, then, otherwise) => jump(0x15, operand, then, otherwise),
            IfAtLeast(operand, then, otherwise) => jump(0x35, operand, then, otherwise),
            IfAnySet(operand, then, otherwise) => jump(0x45, operand, then, otherwise),
            Return(len) => SockFilter::new(0x06, 0, 0, len),
        })
    };
    steps.iter().enumerate().filter_map(instruction).collect()
}
