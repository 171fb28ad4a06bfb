//! The time for a fault at each level of compression.

use std::path::Path;

use anyhow::Result;

use super::speed::working_settings;
use crate::support::args::Args;
use crate::support::level::Level;
use crate::support::loads::{Client, Wait, until_at_rest};
use crate::support::peer;
use crate::support::report::{self, Bound};
use crate::support::stats::median;
use crate::support::steal::undisturbed;

/// In each round, for each way of waiting. A fault brings a deep page back up, so they
/// must stay a small part of all.
const FAULTS: usize = 3000;
const WAITS: [Wait; 2] = [Wait::Sleep, Wait::Poll];
/// By level, on the ratio to the peer's best.
const TARGETS: [f64; 3] = [0.6, 1.0, 2.5];

/// For each way of waiting, the median microseconds of each round.
type Medians = [Vec<f64>; 2];

pub fn run(args: &Args) -> Result<()> {
    let method = format!(
        "{}: in each of {} rounds, {FAULTS} faults on random pages. A new peer is timed as in the speed section, right \
         after its burst of stores. A rested one may settle into polling, and is then far faster.",
        args.pages.title(),
        args.rounds
    );
    report::section("Faults at each level", &method);
    let (corpus, settings) = (args.corpus()?, working_settings()?);
    let fill = |level: &Level| Ok(level.fill(args, &corpus)?.daemon);
    let daemons = Level::ALL.iter().map(fill).collect::<Result<Vec<_>>>()?;
    let mut rested_peers = Vec::new();
    for &setting in &settings {
        let peer = peer::spawn(setting)?;
        Client::connect(&peer.socket(), Wait::Sleep, &corpus)?.store()?;
        rested_peers.push(peer);
    }

    let (mut nothing, mut ours) = (Medians::default(), Level::ALL.map(|_| Medians::default()));
    let [mut new, mut rested] = [(); 2].map(|()| vec![Medians::default(); settings.len()]);
    // A round that is repeated reads other pages.
    let mut seeds = 0..;
    let mut time = |socket: &Path, wait: Wait, stores_first: bool| {
        let mut client = Client::connect(socket, wait, &corpus)?;
        if stores_first {
            client.store()?;
        }
        Ok(median(&client.faults(seeds.next().unwrap_or(0), FAULTS)?))
    };
    for _ in 0..args.rounds {
        for (way, wait) in WAITS.into_iter().enumerate() {
            let flushes = undisturbed(|| {
                Client::connect(&daemons[0].socket, wait, &corpus)?.flushes(FAULTS)
            })?;
            nothing[way].push(median(&flushes));
            for (index, &setting) in settings.iter().enumerate() {
                new[index][way].push(undisturbed(|| {
                    time(&peer::spawn(setting)?.socket(), wait, true)
                })?);
                rested[index][way].push(undisturbed(|| {
                    time(&rested_peers[index].socket(), wait, false)
                })?);
            }
            for (daemon, medians) in daemons.iter().zip(&mut ours) {
                medians[way].push(undisturbed(|| time(&daemon.socket, wait, false))?);
            }
            until_at_rest(&daemons[Level::Deep as usize])?;
        }
    }
    print(&nothing, &ours, [best(&new), best(&rested)]);
    Ok(())
}

fn best(settings: &[Medians]) -> Medians {
    [0, 1].map(|way| {
        let all = settings.iter().map(|setting| &setting[way]);
        all.min_by(|a, b| median(a).total_cmp(&median(b)))
            .cloned()
            .unwrap_or_default()
    })
}

fn print(nothing: &Medians, ours: &[Medians], peers: [Medians; 2]) {
    let ratios = |ours: &Medians, peer: &Medians| -> Vec<f64> {
        ours[0]
            .iter()
            .zip(&peer[0])
            .map(|(ours, theirs)| ours / theirs)
            .collect()
    };
    let row = |name: &str, rounds: &Medians| {
        let mut row = report::row(name, &rounds.each_ref().map(|rounds| median(rounds)), 1);
        row.extend(
            peers
                .iter()
                .map(|peer| report::spread(&ratios(rounds, peer))),
        );
        row
    };
    let others = [
        row("A request that does nothing", nothing),
        row("A fault on a new peer, at its best", &peers[0]),
        row("A fault on a rested peer, at its best", &peers[1]),
    ];
    let levels = Level::ALL.iter().zip(ours);
    let rows = levels
        .clone()
        .map(|(level, ours)| row(&format!("A fault on a {} page", level.name()), ours));
    let header = [
        "Median, µs",
        "Sleeping client",
        "Polling client",
        "Sleeping ÷ a new peer",
        "Sleeping ÷ a rested peer",
    ];
    report::table(&header, others.into_iter().chain(rows));
    report::targets(levels.zip(TARGETS).map(|((level, ours), most)| {
        let what = format!(
            "Median fault on a {} page ÷ a new peer's best",
            level.name()
        );
        (what, median(&ratios(ours, &peers[0])), Bound::AtMost(most))
    }));
}
