//! Carries out the orders of `roamcast node`.

use anyhow::{Context, Result, ensure};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use roamcast_protocol::Event;
use serde_json::{Value, json};

use super::keeper::Keeper;
use super::reload;
use super::state::Driver;
use crate::observe::{Question, Request};
use crate::provisioning::{Order, Roster};

/// Ends when a change is on the disk or in etcd.
type Storing = BoxFuture<'static, Result<()>>;

/// Answers once the change would outlast a crash. The event loop does not wait for that.
pub(super) fn answer(driver: &mut Driver, request: Request) {
    let Question::Nodes(order) = &request.question else { return };
    let outcome = carry_out(driver, order);
    tokio::spawn(async move {
        let stored = async {
            let (rows, storing) = outcome?;
            storing.await.map(|()| rows)
        };
        match stored.await {
            Ok(rows) => request.reply(Ok(Value::from(rows).to_string().into())),
            Err(error) => request.report(Err(error)),
        }
    });
}

fn carry_out(driver: &mut Driver, order: &Order) -> Result<(Vec<Value>, Storing)> {
    ensure!(driver.keeper.has_nodes(), "etcd has not answered yet, and so the nodes are not known");
    let origin = if driver.keeper.member().is_some() { "etcd" } else { "state-dir" };
    let agent = driver.io.config.agent().zip(driver.machine.provisioned());
    let (config, provisioned) = agent.context("that daemon is a node; ask its home agent")?;
    let roster = Roster { config, provisioned };
    let (changes, to_come) = match order {
        Order::List { after } => return Ok((roster.list(*after, origin), async { Ok(()) }.boxed())),
        Order::Add { nodes, to_come } => (roster.add(nodes)?, *to_come),
        Order::Remove { nodes, spi } => (roster.remove(nodes, *spi)?, 0),
    };
    let new = changes.iter().filter(|(node, _)| provisioned.get(*node).is_none()).count();
    if new > 0 {
        reload::make_room(driver, new.saturating_add(to_come.min(u32::MAX as usize)))?;
    }
    let rows = vec![json!({ "changed": changes.len() })];
    let storing = match &driver.keeper {
        Keeper::Cluster { member, .. } => member.provision(changes).boxed(),
        Keeper::Files { nodes, .. } => {
            let storing = nodes.append(&changes)?.boxed();
            driver.machine.handle(driver.clock.now(), Event::Provision(changes));
            storing
        }
    };
    Ok((rows, storing))
}
