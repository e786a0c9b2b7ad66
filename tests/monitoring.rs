//! The dashboard and the alert rules, against a real Prometheus that scrapes the lab.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::{Context, ensure};
use roamcast_lab::etcd::Etcd;
use roamcast_lab::site::node_config;

use crate::support::*;

scenarios! {
    [(ipv4, "xdp", V4)]
    prometheus_answers_every_query,
}

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../deploy");
const API: &str = "127.0.0.1:9090";

struct Prometheus<'a> {
    host: &'a Host,
    _process: Process,
}

impl<'a> Prometheus<'a> {
    /// With the shipped configuration, but for its targets and its pace.
    fn start(site: &'a Site, targets: &[&str]) -> Result<Self> {
        let (dir, host) = (site.lab.dir(), &site.source);
        let config = fs::read_to_string(format!("{DEPLOY}/prometheus/prometheus.yml"))?
            .replace("[\"127.0.0.1:9434\"]", &format!("{targets:?}"))
            .replace("15s", "500ms");
        fs::write(dir.join("prometheus.yml"), config + "global: {evaluation_interval: 500ms}\n")?;
        fs::copy(format!("{DEPLOY}/prometheus/alerts.yml"), dir.join("alerts.yml"))?;
        let mut command = host.command(program("prometheus"))?;
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=series", "--web.listen-address", API]);
        command.arg("--scrape.discovery-reload-interval=100ms").current_dir(dir);
        let prometheus = Self { host, _process: Process::spawn(&site.lab, "prometheus", &mut command)? };
        wait_until("it scrapes every daemon", || {
            Ok(prometheus.query("up == 1").is_ok_and(|up| up.len() == targets.len()))
        })?;
        Ok(prometheus)
    }

    fn get(&self, path: &str) -> Result<Value> {
        let (mut stream, mut response) = (self.host.enter(|| Ok(TcpStream::connect(API)?))?, String::new());
        stream.set_read_timeout(Some(Duration::from_secs(20)))?;
        write!(stream, "GET /api/v1/{path} HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut response)?;
        let mut answer: Value = serde_json::from_str(response.split_once("\r\n\r\n").context("no body")?.1)?;
        ensure!(answer["status"] == "success", "{answer}");
        Ok(answer["data"].take())
    }

    fn query(&self, query: &str) -> Result<Vec<Value>> {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let mut data = self.get(&format!("query?query={encoded}")).with_context(|| query.to_owned())?;
        Ok(serde_json::from_value(data["result"].take())?)
    }

    fn await_number(&self, query: &str) -> Result<()> {
        wait_until(&format!("{query} has a value"), || {
            Ok(self.query(query)?.iter().any(|series| series["value"][1] != "NaN"))
        })
    }

    fn rules(&self) -> Result<Vec<Value>> {
        Ok(serde_json::from_value(self.get("rules")?["groups"][0]["rules"].take())?)
    }

    /// Waits until these alerts are pending or firing.
    #[track_caller]
    fn await_alerts(&self, names: &[&str]) -> Result<()> {
        wait_until(&format!("{names:?} are raised"), || {
            let rules = self.rules()?;
            Ok(names.iter().all(|name| rules.iter().any(|rule| rule["name"] == *name && rule["state"] != "inactive")))
        })
    }
}

/// Each of roamcast's metrics in a query, with its matchers.
fn selectors(query: &str) -> impl Iterator<Item = &str> {
    query.match_indices("roamcast_").map(|(start, _)| {
        let rest = query[start..].trim_start_matches(|c: char| c.is_ascii_lowercase() || c == '_');
        let matchers = if rest.starts_with('{') { rest.find('}').unwrap() + 1 } else { 0 };
        &query[start..query.len() - rest.len() + matchers]
    })
}

fn prometheus_answers_every_query(site: &Site) -> Result<()> {
    let promtool = program("promtool");
    execute(
        &site.source,
        &format!("{} check config --lint-fatal {DEPLOY}/prometheus/prometheus.yml", promtool.display()),
    )?;

    const METRICS: &str = "[metrics]\nlisten = \"0.0.0.0:9434\"";
    let etcd = Etcd::start(&site.lab, &program("etcd"), &site.backbone, 1)?;
    let (home, foreign) = (site.agent(1, &format!("{METRICS}\n{}", etcd.table()))?, site.agent(2, METRICS)?);
    let router = site.agent(3, &format!("routing = \"pim-dm\"\n{METRICS}"))?;
    let member = Member::new(site.node(1, 10, 1, "replay = \"1s\"")?)?;
    member.node.move_to(&foreign)?;
    member.receiver.follow(&Stream::start(&site.source, GROUP, 1000)?)?;
    router.daemon.status()?;
    let prometheus = Prometheus::start(site, &["198.18.0.1:9434", "198.18.0.2:9434", "198.18.0.3:9434"])?;

    // Something for the rates to show.
    let _stream = Stream::start(&site.source, GROUP, 1000)?;
    member.node.move_to(&home)?;
    member.node.move_to(&foreign)?;
    let dashboard: Value = serde_json::from_slice(&fs::read(format!("{DEPLOY}/grafana/roamcast.json"))?)?;
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    for target in panels.flat_map(|panel| panel["targets"].as_array().unwrap()) {
        let query = target["expr"].as_str().unwrap();
        prometheus.await_number(&query.replace("$instance", ".+").replace("$__rate_interval", "1m"))?;
    }
    let variable = dashboard["templating"]["list"][1]["query"].as_str().unwrap();
    let series = variable.strip_prefix("label_values(").and_then(|rest| rest.strip_suffix(", instance)")).unwrap();
    assert_eq!(prometheus.query(series)?.len(), 3);
    // A busy machine may be late with a scrape.
    wait_until("every rule is evaluated, and none is raised", || {
        Ok(prometheus.rules()?.iter().all(|rule| rule["health"] == "ok" && rule["state"] == "inactive"))
    })?;

    let host = site.lab.host("stranger")?;
    site.lab.cable(&host, "wlan0")?.plug(&foreign.router.link)?;
    let _stranger = Daemon::start(&site.lab, &host, &node_config(1, 11, 1, "").replace("5555", "6666"))?;
    drop(router);
    prometheus.await_alerts(&["RoamcastDown", "RoamcastRegistrationsRefused", "RoamcastMessagesFailAuthentication"])?;
    // A rule with a wrong name or label would be quiet for ever.
    for rule in prometheus.rules()? {
        selectors(rule["query"].as_str().unwrap()).try_for_each(|selector| prometheus.await_number(selector))?;
    }
    Ok(())
}
