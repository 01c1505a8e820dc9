use drey::Result;
use drey::apps::jobs::{Clock, JobsSetup};
use drey::web::Server;

use super::{Task, server};
use crate::sites::Site;
use crate::support::{BY_HAND, HOUR, Node, assert_mentions, clock, faults, time};

on_engines!([sqlite, postgres, dir]: a_weekly_job_outlives_restarts_and_downtime, several_nodes_fire_once);

fn scheduled(clock: &Clock, pattern: &'static str) -> Server {
    server(clock).setup(move |app| {
        app.schedule("report", pattern, "Europe/Berlin", Task::Succeed(1));
    })
}

async fn a_weekly_job_outlives_restarts_and_downtime(site: &Site) -> Result<()> {
    let (clock, mut runs) = (clock(), Vec::new());
    for days_down in [0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 70, 1] {
        clock.advance(HOUR * 24 * days_down);
        let node = Node::start(site, scheduled(&clock, "0 9 * * TUE"), BY_HAND).await;
        runs.push(node.run_due().await);
        node.stop().await;
    }
    assert_eq!(runs, [0, 0, 1, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0]);
    Ok(())
}

async fn several_nodes_fire_once(site: &Site) -> Result<()> {
    let clock = clock();
    let start = || Node::start(site, scheduled(&clock, "@hourly"), BY_HAND);
    let (a, b, c) = (start().await, start().await, start().await);
    for hour in 0..6 {
        tokio::join!(a.run_due(), b.run_due(), c.run_due());
        assert_eq!((a.jobs().await.len(), a.runs().await), (hour, hour as u64));
        clock.advance(HOUR);
    }
    Ok(())
}

#[tokio::test]
async fn a_daily_job_runs_once_when_the_clocks_change() {
    let cases = [
        ("2026-03-28T00:00:00Z", ["28T01:30", "29T01:00", "30T00:30"]),
        ("2026-10-24T00:00:00Z", ["24T00:30", "25T00:30", "26T01:30"]),
    ];
    for (start, expected) in cases {
        let clock = Clock::stopped_at(time(start));
        let settings = "jobs.work = false\njobs.keep_done = '9d'";
        let node = Node::start(&Site::memory(), scheduled(&clock, "30 2 * * *"), settings).await;
        for _ in 0..3 * 48 {
            node.run_due().await;
            clock.advance(HOUR / 2);
        }
        let jobs = node.jobs().await;
        assert_eq!(jobs.iter().rev().map(|job| &job.created_at[8..16]).collect::<Vec<_>>(), expected);
    }
}

#[tokio::test]
async fn bad_schedules_stop_the_start() {
    let server = scheduled(&clock(), "61 * * * *").setup(|app| {
        app.schedule("a", "@daily", "Europe/Berln", Task::Fail).schedule(
            "b",
            "0 0 30 2 *",
            "UTC",
            Task::Fail,
        );
        app.schedule("c", "@daily", "UTC", Task::Fail).schedule("c", "@daily", "UTC", Task::Fail);
    });
    let expected = ["`report`: \"61 * * * *\"", "Europe/Berln", "never comes", "two schedules are named `c`"];
    assert_mentions(&faults(server, "").await, &expected);
}
