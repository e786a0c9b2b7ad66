//! Whether an interface gets native XDP. Only attaching proves it, so a running daemon's report is preferred.

use nix::sys::utsname::uname;
use roamcast_config::Mode;
use roamcast_linux::netlink::Link;
use roamcast_linux::netlink::XdpFeatures;

use super::finding::{Status, Verdict};
use super::survey::{Survey, tap};

/// The largest MTU whose frames fit one page of 4 KiB with XDP's headroom.
const ONE_PAGE_MTU: u32 = 3498;
const ANOTHER_DRIVER: &str = "use a NIC whose driver has native XDP";

pub fn is_wanted(survey: &Survey) -> bool {
    !survey.is_node() && mode(survey) != Mode::Tc
}

pub fn check(survey: &Survey, link: &Link) -> Verdict {
    if !is_wanted(survey) {
        return Verdict::ok(if survey.is_node() { "a node uses TC" } else { "dataplane.mode is tc" });
    }
    let port = survey.port(link);
    let (path, reason) = port.map_or((None, None), |port| (port["path"].as_str(), port["reason"].as_str()));
    match (path, obstacle(survey, link)) {
        (Some("xdp"), _) => match reason {
            // What keeps a veth from transmitting is an offload, and is reported as one. So is a qdisc.
            Some(why) if link.kind != "veth" && link.running && !why.contains("qdisc") => {
                Verdict::warn(format!("TC sends to it, since {why}"), ANOTHER_DRIVER)
            }
            _ => Verdict::ok("the daemon has attached native XDP"),
        },
        _ if link.is_point_to_point && mode(survey) == Mode::Auto => Verdict::ok("TC serves a point-to-point link"),
        (_, Some((why, remedy))) => falls_back(survey, &why, &remedy),
        (Some(_), None) => {
            let remedy = if link.mtu > 1500 { lower_mtu(link) } else { ANOTHER_DRIVER.to_owned() };
            let why = reason.unwrap_or("the daemon has not attached it");
            falls_back(survey, why, &format!("restart roamcast if that has changed, or {remedy}"))
        }
        (None, None) if link.mtu > ONE_PAGE_MTU => {
            Verdict::warn(format!("most drivers refuse native XDP at an MTU of {}", link.mtu), lower_mtu(link))
        }
        (None, None) if XdpFeatures::of(link.ifindex).is_none() => Verdict::unknown(
            "kernels before 6.3 do not tell what a driver can do",
            "start the daemon, and run this again with its configuration",
        ),
        (None, None) => Verdict::ok("its driver has native XDP"),
    }
}

pub fn mode(survey: &Survey) -> Mode {
    survey.config.as_ref().map_or(Mode::Auto, |config| config.dataplane.mode)
}

/// What rules XDP out, and its remedy.
fn obstacle(survey: &Survey, link: &Link) -> Option<(String, String)> {
    let name = &link.name;
    if uname().is_ok_and(|kernel| kernel.version().to_string_lossy().contains("PREEMPT_RT")) {
        Some(("the kernel is real-time".into(), "boot one without PREEMPT_RT".into()))
    } else if let Some(why) = roamcast_daemon::rules_out_xdp(link) {
        Some((why.into(), "give roamcast a NIC of its own".into()))
    } else if let Some(id) = link.xdp_program.filter(|id| !is_own(survey, *id)) {
        let remedy = format!("stop what attached it, or ip link set {name} xdp off");
        Some((format!("another XDP program, number {id}, is attached"), remedy))
    } else if link.running && XdpFeatures::of(link.ifindex).is_some_and(|features| !features.redirect) {
        Some(("its driver cannot redirect from native XDP".into(), ANOTHER_DRIVER.into()))
    } else {
        None
    }
}

/// Whether a program is a dispatcher, or one that this family's daemon left. Reading its name takes `CAP_SYS_ADMIN`.
fn is_own(survey: &Survey, id: u32) -> bool {
    let program = aya::programs::loaded_programs().map_while(Result::ok).find(|program| program.id() == id);
    if program.as_ref().is_some_and(|program| program.name() == b"roamcast_root") {
        return true;
    }
    let is_named = program.is_some();
    let is_roamcasts = program.is_none_or(|program| program.name().starts_with(b"roamcast"));
    let has_tap = match survey.family() {
        Some(family) if is_named => survey.link(tap(family)).is_some(),
        _ => survey.links.iter().any(|link| link.name.starts_with("roamcast")),
    };
    is_roamcasts && has_tap && survey.status.is_err()
}

fn falls_back(survey: &Survey, why: &str, remedy: &str) -> Verdict {
    let (status, outcome, mode) = match mode(survey) {
        Mode::Xdp => (Status::Fail, "dataplane.mode is xdp, but", "auto"),
        _ => (Status::Warn, "TC serves it, which is slower, since", "tc"),
    };
    Verdict::new(status, format!("{outcome} {why}"), format!("{remedy}; or set dataplane.mode = \"{mode}\""))
}

fn lower_mtu(link: &Link) -> String {
    format!("lower its MTU, as with ip link set {} mtu 1540", link.name)
}
