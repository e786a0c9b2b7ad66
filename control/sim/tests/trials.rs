//! Scenario files, and small versions of the papers' experiments.

use std::path::Path;

use roamcast_sim::{BUILT_IN, Measure, Row, Scenario, run};

fn parse(text: &str) -> Result<Scenario, String> {
    Scenario::parse(Path::new("own.toml"), text).map_err(|error| error.to_string())
}

/// A paper's parameters and strategies, at one point of the test's choice.
fn at_point(name: &str, point: &str) -> Scenario {
    let (_, text) = BUILT_IN.iter().find(|(own, _)| *own == name).unwrap();
    let (parameters, strategies) =
        (text.split("[[sweep]]").next().unwrap(), &text[text.find("[[strategy]]").unwrap()..]);
    parse(&format!("{parameters}[[sweep]]\n{point}\n{strategies}")).unwrap()
}

fn means(rows: &[Row<'_>], measure: Measure) -> Vec<f64> {
    rows.iter().map(|row| row.get(measure).mean).collect()
}

#[test]
fn the_seed_alone_decides_and_every_strategy_meets_the_same_moves() {
    let scenario = parse("[parameters]\nlans = 16\nwarm-up = \"10s\"\nduration = \"100s\"\nruns = 2").unwrap();
    let results = |seed| {
        let rows = run(&scenario, seed, || {});
        let bits = |measure| means(&rows, measure).into_iter().map(f64::to_bits).collect::<Vec<_>>();
        Measure::NAMES.iter().map(|(_, measure)| bits(*measure)).collect::<Vec<_>>()
    };
    assert_eq!(results(7), results(7));
    let rows = run(&scenario, 8, || {});
    assert_ne!(means(&rows, Measure::PathStretch), means(&run(&scenario, 7, || {}), Measure::PathStretch));
    assert!(rows.len() == 6 && rows.iter().all(|row| row.get(Measure::Moves) == rows[0].get(Measure::Moves)));
}

#[test]
fn mom_needs_a_copy_for_each_visited_lan_and_bidirectional_tunnelling_one_for_each_node() {
    let scenario =
        at_point("mom", "lans = 10\nvisit-homes = false\nnodes-per-home = 10\nduration = \"5min\"\nruns = 2");
    let rows = run(&scenario, 1, || {});
    let ([own, two, one, remote], away) =
        (<[f64; 4]>::try_from(means(&rows, Measure::TunnelCopies)).unwrap(), rows[0].get(Measure::NodesAway).mean);
    assert!((own - away).abs() < 0.1 && (away - 35.0).abs() < 3.0, "{own} copies for {away} nodes");
    assert!((one - 5.0).abs() < 0.2 && (two - 10.0).abs() < 0.4 && remote == 0.0, "{one} {two} {remote}");
}

#[test]
fn mma_has_shorter_paths_and_fewer_handoffs_than_mom() {
    let scenario = at_point("mma", "nodes-per-home = 4\nruns = 1");
    let rows = run(&scenario, 1, || {});
    for measure in [Measure::TunnelCopies, Measure::PathStretch, Measure::FeedHandoffs] {
        let [_, mom, oldest, closest, _] = means(&rows, measure)[..] else { panic!("five strategies") };
        assert!(oldest < mom && closest < mom, "{measure:?}: {mom} {oldest} {closest}");
    }
    let [.., oldest, closest, newcomer] = means(&rows, Measure::FeedHandoffs)[..] else { panic!("five strategies") };
    assert!(oldest < closest && closest < newcomer, "{oldest} {closest} {newcomer}");
    for row in &rows {
        let [whole, on_tree, in_tunnels] =
            [Measure::DelayMs, Measure::TreeDelayMs, Measure::TunnelDelayMs].map(|part| row.get(part).mean);
        assert!(on_tree > 0.0 && in_tunnels > 0.0 && (whole - on_tree - in_tunnels).abs() < 1e-9);
    }
}

#[test]
fn joins_and_wasted_joins_fall_as_the_threshold_rises() {
    let scenario = at_point("prediction", "nodes-per-home = 3\nruns = 1");
    let rows = run(&scenario, 1, || {});
    for measure in [Measure::Joins, Measure::WastedJoins] {
        let counts = &means(&rows, measure)[1..5];
        assert!(
            counts.is_sorted_by(|a, b| a >= b) && counts[0] > 5.0 * counts[1] && counts[1] > counts[3],
            "{counts:?}"
        );
    }
    // A host that knows its speed joins only while it is slow, and so is seldom gone before the tree comes.
    let [always, by_speed] =
        [&rows[1], &rows[5]].map(|row| [Measure::Joins, Measure::WastedJoins].map(|count| row.get(count).mean));
    assert!(
        by_speed[0] > 0.0 && 5.0 * by_speed[0] < always[0] && 2.0 * by_speed[1] < by_speed[0],
        "{always:?} {by_speed:?}"
    );
}

#[test]
fn the_simulation_agrees_with_the_locality_papers_formulas() {
    let scenario =
        at_point("locality", "stay = \"100s\"\nat-home = 0.3\nnodes-per-home = 3\ntree-change-cost = 1000\nruns = 3");
    let rows = run(&scenario, 1, || {});
    // Worked out from the paper, for 1.05 members a LAN.
    let formulas = [(720.0, 6.50, 6.50), (304.4, 8.78, 10.06)];
    for (row, (delay, cost, full_cost)) in rows.iter().zip(formulas) {
        let formula = row.formula.unwrap();
        let pairs = [(formula.delay_ms, delay), (formula.message_cost, cost), (formula.full_message_cost, full_cost)];
        assert!(pairs.iter().all(|(own, papers)| (own / papers - 1.0).abs() < 0.002), "{formula:?}");
        let pairs = [(row.get(Measure::DelayMs).mean, delay), (row.get(Measure::MessageCost).mean, full_cost)];
        assert!(pairs.iter().all(|(own, papers)| (own / papers - 1.0).abs() < 0.05), "{pairs:?}");
    }
}

#[test]
fn a_home_costs_the_whole_stream_under_mom_and_less_under_locality() {
    let scenario = at_point("locality-members", "stay = \"1000s\"\nnodes-per-home = 5\nlans = 21\nhomes = 3");
    let rows = run(&scenario, 1, || {});
    let [mom, locality, _] = means(&rows, Measure::HomeMessageCost)[..] else { panic!("three strategies") };
    // Worked out from the paper, for half a member a LAN.
    let formulas = [0, 1].map(|row| rows[row].formula.unwrap().home_message_cost);
    assert!(formulas[0] == 10.0 && (formulas[1] - 4.23).abs() < 0.01, "{formulas:?}");
    assert!((mom - 10.0).abs() < 0.2 && locality < 0.6 * mom, "{mom} {locality}");
}

#[test]
fn each_mistake_names_its_key_and_line() {
    let list = |count: u32| format!("{:?}", Vec::from_iter(1..=count));
    for (text, expected) in [
        ("[parameters]\nlans = 1".to_owned(), "own.toml:2: `lans`: 1 is out of range"),
        ("[parameters]\nlans = 99999999999".to_owned(), "own.toml:2: `lans`: 99999999999 is out of range"),
        ("[parameters]\nlanes = 5".to_owned(), "own.toml:2: `lanes`: it is not one of lans,"),
        ("[parameters]\nstay = 5".to_owned(), "own.toml:2: `stay`: expected a duration"),
        ("[parameters]\nrate = nan".to_owned(), "own.toml:2: `rate`: NaN is out of range"),
        ("[parameters]\nmobility = \"fly\"".to_owned(), "own.toml:2: `mobility`: \"fly\" is not a way of moving; use"),
        ("[parameters]\nhomes = 101".to_owned(), "own.toml:2: `homes`: there are only 100"),
        ("[parameters]\nhomes = 100\nnodes-per-home = 4000".to_owned(), "own.toml:3: `nodes-per-home`: with 100"),
        ("[parameters]\nduration = \"300d\"".to_owned(), "own.toml:2: `duration`: the scenario would take many hours"),
        ("[parameters]\ndelay = \"1s\"".to_owned(), "own.toml:2: `delay`: it is that of one cell"),
        ("[[sweep]]\nruns = []".to_owned(), "own.toml:2: `runs`: the list is empty"),
        ("[[sweep]]\nplot = \"speed\"".to_owned(), "own.toml:2: `plot`: \"speed\" is not a measure"),
        (format!("[[sweep]]\nruns = {}\ntree = {}", list(30), list(30)), "own.toml:3: `tree`: the sweeps have more"),
        ("[[strategy]]\nname = \"mma\"\n[[strategy]]\nname = \"MMA\"".to_owned(), "own.toml:4: `name`: two strategies"),
        ("[[strategy]]\nname = \"mma\"\nprediction.weight = 2".to_owned(), "own.toml:3: `prediction.weight`: 2 is out"),
        (String::new(), "own.toml:1: the file describes nothing"),
        ("lans = 5".to_owned(), "own.toml:1: unknown key `lans`"),
    ] {
        let error = parse(&text).err().unwrap_or_default();
        assert!(error.starts_with(expected), "{text}: {error}");
    }
}

#[test]
fn replay_makes_up_for_an_outage_and_a_graft_within_the_outages_length() {
    let scenario = at_point("outage", "outage = [\"600ms\", \"2s\"]\nduration = \"1min\"\nruns = 1");
    let rows = run(&scenario, 1, || {});
    let missed = means(&rows, Measure::MissedPercent);
    assert!(missed[0] > 3.0 && missed[2] > missed[0] && missed[1] == 0.0 && missed[3] == 0.0, "{missed:?}");
    assert!((0.4..0.6).contains(&(missed[5] / missed[4])), "{missed:?}");
    assert!((100.0..600.0).contains(&means(&rows, Measure::CatchUpMs)[1]));
}
