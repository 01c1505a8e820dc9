//! A thread-local list of the transactions whose closures are running on this thread right now.
//!
//! The list lives here, with its types erased, because the backends carry it over to the thread pool.
//! `transaction/` fills it and reads it.

use std::any::Any;
use std::cell::RefCell;
use std::pin::pin;
use std::sync::Arc;

/// One transaction in the list.
#[derive(Clone)]
pub(crate) struct Enclosing {
    pub database: Arc<dyn Any + Send + Sync>,
    pub scope: Option<Arc<dyn Any + Send + Sync>>,
}

thread_local! {
    static ENCLOSING: RefCell<Vec<Enclosing>> = const { RefCell::new(Vec::new()) };
}

/// Runs `work`, with `entry` in the list during each poll.
pub(crate) async fn enclose<F: Future>(entry: impl Fn() -> Enclosing, work: F) -> F::Output {
    struct Leave;

    impl Drop for Leave {
        fn drop(&mut self) {
            ENCLOSING.with_borrow_mut(Vec::pop);
        }
    }

    let mut work = pin!(work);
    std::future::poll_fn(|context| {
        ENCLOSING.with_borrow_mut(|list| list.push(entry()));
        let _leave = Leave;
        work.as_mut().poll(context)
    })
    .await
}

/// Wraps `work`, which will run on another thread, so that it sees this thread's list of transactions.
pub(crate) fn with_current_transactions<R>(work: impl FnOnce() -> R) -> impl FnOnce() -> R {
    struct Restore(Vec<Enclosing>);

    impl Drop for Restore {
        fn drop(&mut self) {
            ENCLOSING.set(std::mem::take(&mut self.0));
        }
    }

    let enclosing = ENCLOSING.with_borrow(Vec::clone);
    move || {
        let _restore = Restore(ENCLOSING.replace(enclosing));
        work()
    }
}

/// Returns whether any transaction in the list passes `test`.
pub(crate) fn any(test: impl FnMut(&Enclosing) -> bool) -> bool {
    ENCLOSING.with_borrow(|list| list.iter().any(test))
}
