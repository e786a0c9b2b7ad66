use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use roamcast_wire::SourceFilter::{self, Exclude, Include};
use roamcast_wire::membership::RecordKind::{self, *};
use roamcast_wire::membership::{Message, Query, Record, Version};

use super::listeners::Listeners;
use super::*;
use crate::config::MembershipConfig;
use crate::context::Context;
use crate::{Now, Time};

const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1));

fn host(n: u8) -> IpAddr {
    [10, 0, 0, n].into()
}

fn set(hosts: &[u8]) -> BTreeSet<IpAddr> {
    hosts.iter().copied().map(host).collect()
}

fn at(seconds: u64) -> Time {
    Time(Duration::from_secs(seconds))
}

fn report(kind: RecordKind, sources: &[u8]) -> Message {
    Message::Report(vec![Record { kind, group: GROUP, sources: set(sources) }])
}

fn querier() -> Querier {
    let mut querier = Querier::new(MembershipConfig::default());
    querier.start(at(0));
    assert_eq!(querier.poll(at(0)).len(), 1);
    querier
}

fn hear(querier: &mut Querier, seconds: u64, from: u8, message: Message) {
    assert_eq!(querier.receive(at(seconds), host(5), host(from), message, |_| true), 0);
}

/// RFC 9776 §6.4, from INCLUDE({1,2}) and EXCLUDE({1,2},{3,4}), with a report of {2,3,5}.
#[test]
fn the_router_tables_of_the_standard() {
    for (excluding, kind, filter, queried, group_queried) in [
        (false, IsInclude, Include(set(&[1, 2, 3, 5])), &[][..], false),
        (false, IsExclude, Exclude(set(&[3, 5])), &[], false),
        (false, Allow, Include(set(&[1, 2, 3, 5])), &[], false),
        (false, Block, Include(set(&[1, 2])), &[2], false),
        (false, ToExclude, Exclude(set(&[3, 5])), &[2], false),
        (false, ToInclude, Include(set(&[1, 2, 3, 5])), &[1], false),
        (true, IsInclude, Exclude(set(&[4])), &[], false),
        (true, IsExclude, Exclude(set(&[3])), &[], false),
        (true, Allow, Exclude(set(&[4])), &[], false),
        (true, Block, Exclude(set(&[3, 4])), &[2, 5], false),
        (true, ToExclude, Exclude(set(&[3])), &[2, 5], false),
        (true, ToInclude, Exclude(set(&[4])), &[1], true),
    ] {
        let mut listeners = Listeners::default();
        if excluding {
            listeners.apply(IsExclude, set(&[3, 4]), at(0), at(100));
        }
        listeners.apply(Allow, set(&[1, 2]), at(0), at(100));
        let asked = listeners.apply(kind, set(&[2, 3, 5]), at(1), at(101));
        assert_eq!(
            (listeners.filter(), asked.sources, asked.group),
            (filter, set(queried), group_queried),
            "{excluding} {kind:?}"
        );
    }
}

#[test]
fn a_leave_prunes_only_if_nobody_answers() {
    for answered in [true, false] {
        let mut querier = querier();
        hear(&mut querier, 1, 10, report(ToExclude, &[]));
        hear(&mut querier, 2, 10, Message::Leave(GROUP));
        assert_eq!(querier.poll(at(2))[0].group, Some(GROUP));
        if answered {
            hear(&mut querier, 2, 11, Message::Join(Version::V2, GROUP));
        }
        assert_eq!(querier.poll(at(3)).len(), usize::from(!answered));
        querier.poll(at(4));
        assert_eq!(querier.changes(), [(GROUP, if answered { SourceFilter::ANY } else { SourceFilter::NONE })]);
    }
}

#[test]
fn a_version_1_host_is_not_cut_off_by_leaves_or_filters() {
    let mut querier = querier();
    hear(&mut querier, 1, 10, Message::Join(Version::V1, GROUP));
    for message in [Message::Leave(GROUP), report(ToInclude, &[]), report(Block, &[1]), report(ToExclude, &[1])] {
        hear(&mut querier, 2, 11, message);
    }
    querier.poll(at(20));
    assert_eq!(querier.changes(), [(GROUP, SourceFilter::ANY)]);
}

#[test]
fn the_lowest_address_queries_and_another_takes_over_when_it_dies() {
    let mut querier = querier();
    let query = Query { robustness: 2, interval: Duration::from_secs(10), ..Query::default() };
    hear(&mut querier, 1, 9, Message::Query(query.clone()));
    assert!(querier.is_elected());
    hear(&mut querier, 1, 1, Message::Query(query));
    hear(&mut querier, 2, 10, report(IsExclude, &[]));
    assert_eq!((querier.poll(at(25)), querier.changes()), (vec![], vec![(GROUP, SourceFilter::NONE)]));
    assert_eq!((querier.poll(at(26)).len(), querier.changes()), (1, vec![(GROUP, SourceFilter::ANY)]));
}

#[test]
fn a_link_that_stays_silent_is_queried_again_once() {
    for (is_answered, further) in [(false, vec![Duration::from_millis(400)]), (true, vec![])] {
        let mut querier = Querier::new(MembershipConfig::default());
        querier.start_on_link(at(0));
        assert_eq!(querier.poll(at(0)).len(), 1);
        if is_answered {
            hear(&mut querier, 0, 10, report(IsExclude, &[]));
        }
        assert_eq!(Vec::from_iter(querier.poll(at(1)).iter().map(|query| query.max_response)), further);
        assert_eq!(querier.poll(at(30)), []);
    }
}

#[test]
fn a_full_table_refuses_the_new_and_keeps_the_old() {
    let mut querier = querier();
    hear(&mut querier, 1, 10, report(Allow, &[1]));
    let many = (0..300_u32).map(|n| Ipv4Addr::from_bits(n + 1).into()).collect();
    let records = vec![
        Record { kind: Allow, group: GROUP, sources: many },
        Record { kind: IsExclude, group: [239, 2, 2, 2].into(), sources: set(&[]) },
    ];
    assert_eq!(querier.receive(at(2), host(5), host(10), Message::Report(records), |_| false), 2);
    assert_eq!(querier.changes(), [(GROUP, Include(set(&[1])))]);
}

#[test]
fn the_reporter_repeats_changes_and_speaks_the_queriers_version() {
    let mut cx = Context::new(Now::default(), 1);
    let mut reporter = Reporter::default();
    let mut poll = |reporter: &mut Reporter, seconds| {
        cx.now.time = at(seconds);
        reporter.poll(&mut cx)
    };
    reporter.set(at(0), GROUP, Include(set(&[1])));
    assert_eq!([poll(&mut reporter, 0), poll(&mut reporter, 1)].concat(), [report(Allow, &[1]), report(Allow, &[1])]);
    assert_eq!(reporter.deadline(), None);

    let query = Query { version: Version::V2, max_response: Duration::from_secs(1), ..Query::default() };
    reporter.receive(&mut Context::new(Now { time: at(2), ..Now::default() }, 1), &query);
    assert_eq!(poll(&mut reporter, 3), [Message::Join(Version::V2, GROUP)]);
    reporter.set(at(4), GROUP, SourceFilter::NONE);
    assert_eq!(poll(&mut reporter, 4), [Message::Leave(GROUP)]);
}

#[test]
fn a_tally_is_the_merge_of_its_members() {
    let filters = [Include(set(&[1, 2])), Exclude(set(&[2, 3, 4])), Exclude(set(&[1, 3, 4])), Include(set(&[4]))];
    let mut sum = FilterSum::default();
    filters.iter().for_each(|filter| _ = sum.add(filter));
    for kept in (0..=filters.len()).rev() {
        assert_eq!(sum.filter(), filters[..kept].iter().collect());
        filters[..kept].last().inspect(|filter| _ = sum.remove(filter));
    }
}
