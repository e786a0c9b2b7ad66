//! What each node of the demo received over time, under each strategy.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use roamcast_lab::demo::{NodeResult, Place, RATE};

use super::canvas::{Area, FONT, RED, save};

const WIDTH: i32 = 960;
const LEFT: i32 = 140;
const RIGHT: i32 = WIDTH - 80;
const TOP: i32 = 62;
const ROW: i32 = 15;
const GAP: i32 = 16;
const FOOT: i32 = 36;
/// The least width of a mark, since a single lost datagram would not show at its true width.
const LEAST_WIDTH: i32 = 2;
const REPLAYED: RGBColor = RGBColor(25, 70, 160);
const PLACES: [(Place, &str, RGBColor); 3] = [
    (Place::Home, "receiving at home", RGBColor(205, 205, 205)),
    (Place::Visited(0), "at visited-1", RGBColor(150, 205, 235)),
    (Place::Visited(1), "at visited-2", RGBColor(140, 215, 185)),
];

pub fn reception(runs: &[(&str, &[NodeResult])], title: &str, file: &Path) -> Result<()> {
    let nodes = || runs.iter().flat_map(|(_, nodes)| nodes.iter());
    let longest = nodes().map(|node| node.sent).max().unwrap_or_default().max(1);
    let x = |number: u32| LEFT + (i64::from(RIGHT - LEFT) * i64::from(number) / i64::from(longest)) as i32;
    let bottom = TOP + ROW * nodes().count() as i32 + GAP * (runs.len() as i32 - 1);
    save(file, (WIDTH as u32, (bottom + FOOT) as u32), |canvas| {
        write(canvas, title, (LEFT, 16), HPos::Left, 17)?;
        let keys = PLACES
            .map(|(_, name, colour)| (name, colour))
            .into_iter()
            .chain([("lost", RED), ("received twice", BLACK)])
            .chain(nodes().any(|node| node.replay_ms > 0).then_some(("replayed", REPLAYED)));
        for (left, (name, colour)) in [0, 165, 285, 405, 475, 615].map(|offset| LEFT + offset).into_iter().zip(keys) {
            canvas.draw(&Rectangle::new([(left, 36), (left + 18, 48)], colour.filled()))?;
            write(canvas, name, (left + 24, 42), HPos::Left, 15)?;
        }
        write(canvas, "lost", (WIDTH - 24, 42), HPos::Right, 15)?;

        let mut top = TOP;
        for (strategy, nodes) in runs {
            write(canvas, strategy, (12, top + ROW * nodes.len() as i32 / 2), HPos::Left, 17)?;
            for node in *nodes {
                let bar = |from: u32, to: u32, colour: RGBColor| {
                    let right = x(to).max(x(from) + LEAST_WIDTH);
                    canvas.draw(&Rectangle::new([(x(from), top + 1), (right, top + ROW - 1)], colour.filled()))
                };
                for (since, place) in &node.timeline.places {
                    let colour = PLACES.iter().find(|(known, ..)| known == place).map_or(WHITE, |(.., colour)| *colour);
                    bar(*since, node.sent, colour)?;
                }
                let mut replayed = node.timeline.outages.iter().filter(|_| node.replay_ms > 0);
                replayed.try_for_each(|outage| bar(outage.start, outage.end, REPLAYED))?;
                node.timeline.losses.iter().try_for_each(|lost| bar(lost.start, lost.end, RED))?;
                node.timeline.repeats.iter().try_for_each(|number| bar(*number, *number, BLACK))?;
                write(canvas, &node.node, (LEFT - 8, top + ROW / 2), HPos::Right, 14)?;
                write(canvas, &node.lost.to_string(), (WIDTH - 24, top + ROW / 2), HPos::Right, 14)?;
                top += ROW;
            }
            top += GAP;
        }
        for second in 0..=longest / RATE {
            let at = x(second * RATE);
            canvas.draw(&PathElement::new([(at, bottom + 2), (at, bottom + 8)], BLACK))?;
            write(canvas, &format!("{second} s"), (at, bottom + 20), HPos::Center, 15)?;
        }
        Ok(())
    })
}

fn write(canvas: &Area<'_>, text: &str, at: (i32, i32), anchor: HPos, size: u32) -> Result<()> {
    Ok(canvas.draw_text(text, &TextStyle::from((FONT, size)).pos(Pos::new(anchor, VPos::Center)), at)?)
}
