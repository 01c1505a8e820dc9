//! The requests of the last hour, minute by minute.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use drey_web::{Setup, Site, Traffic};
use parking_lot::Mutex;

const MINUTES: usize = 60;

/// The totals at the start of each minute, the oldest first.
#[derive(Default)]
pub(super) struct TrafficHistory(Mutex<VecDeque<Traffic>>);

impl TrafficHistory {
    pub fn setup(app: &mut Setup) {
        let minutes = Arc::new(Self::default());
        app.provide_shared(minutes.clone()).on_start(move |site| {
            minutes.begin(site.traffic());
            tokio::spawn(minutes.clone().follow(site));
            async { Ok(()) }
        });
    }

    async fn follow(self: Arc<Self>, site: Site) {
        let mut stopping = pin!(site.stopping());
        while tokio::time::timeout(Duration::from_secs(60), &mut stopping).await.is_err() {
            self.begin(site.traffic());
        }
    }

    fn begin(&self, totals: Traffic) {
        let mut starts = self.0.lock();
        if starts.len() == MINUTES {
            starts.pop_front();
        }
        starts.push_back(totals);
    }

    /// Returns how much `count` grew in each minute of the last hour, ending with the current minute.
    pub fn each(&self, now: Traffic, count: impl Fn(&Traffic) -> u64) -> Vec<u64> {
        let totals: Vec<_> = self.0.lock().iter().chain([&now]).map(count).collect();
        let before_the_start = std::iter::repeat_n(0, MINUTES + 1 - totals.len());
        before_the_start.chain(totals.windows(2).map(|pair| pair[1].saturating_sub(pair[0]))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn served(count: u64) -> Traffic {
        let mut traffic = Traffic::default();
        traffic.served = count;
        traffic
    }

    #[test]
    fn an_hour_ends_with_the_running_minute() {
        let minutes = TrafficHistory::default();
        [0, 5].into_iter().for_each(|total| minutes.begin(served(total)));
        let counts = minutes.each(served(7), |traffic| traffic.served);
        assert_eq!((counts.len(), &counts[57..]), (60, &[0, 5, 2][..]));
        (1..=100).for_each(|minute| minutes.begin(served(10 * minute)));
        assert_eq!(minutes.each(served(1010), |traffic| traffic.served), [10; 60]);
    }
}
