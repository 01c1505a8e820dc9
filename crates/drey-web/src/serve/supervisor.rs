//! Keeps the server responsive while one request computes for a long time on a thread of the runtime.

use std::sync::Weak;
use std::time::Duration;

use drey_db::metering::Supervisor;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::net::tcp::OwnedWriteHalf;
use tokio::runtime::{Handle, RuntimeFlavor};

/// The longest wait for another thread to take over.
const HANDOVER_TIMEOUT: Duration = Duration::from_millis(100);
/// Some clients close their side as soon as they have sent a request, and can still receive a quick response.
const HALF_CLOSED_GRACE: Duration = Duration::from_millis(100);

/// Supervises the work for one connection.
pub(super) struct ConnectionSupervisor(pub Weak<Mutex<OwnedWriteHalf>>);

impl Supervisor for ConnectionSupervisor {
    fn is_still_wanted(&self, busy_for: Duration) -> bool {
        hand_over_other_tasks();
        busy_for < HALF_CLOSED_GRACE || !self.has_client_gone()
    }
}

impl ConnectionSupervisor {
    /// The connection's task would notice this too, but that is the task that is busy.
    fn has_client_gone(&self) -> bool {
        let Some(socket) = self.0.upgrade() else { return true };
        let readiness = socket.lock().ready(Interest::READABLE).now_or_never();
        matches!(readiness, Some(Ok(ready)) if ready.is_read_closed())
    }
}

/// `block_in_place` offers the tasks of this thread to a new one. Once that has taken them, this thread is left with
/// only the task that it is running. Moving every request to a thread of its own would cost more than most take.
fn hand_over_other_tasks() {
    let runtime = Handle::try_current().ok();
    let Some(runtime) = runtime.filter(|runtime| runtime.runtime_flavor() == RuntimeFlavor::MultiThread)
    else {
        return;
    };
    tokio::task::block_in_place(|| {
        // When this has run, some thread is free to serve other requests.
        let (sender, has_run) = std::sync::mpsc::channel();
        runtime.spawn(async move { sender.send(()) });
        let _ = has_run.recv_timeout(HANDOVER_TIMEOUT);
    });
}
