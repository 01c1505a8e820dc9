//! The allocator of the `drey` command.

use std::ffi::{c_int, c_long};

/// Requests move between threads, and under load the system's allocator waits for its own locks.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`: the milliseconds for which freed memory is kept before the system gets it back.
const PURGE_DELAY: c_int = 15;
const DEFAULT_DELAY: c_long = 1000;
const SHORT_DELAY: c_long = 25;

// SAFETY: These are the signatures in `mimalloc.h`, and the `mimalloc` crate links the library. Both functions check the
// number of the option, and only read or write one integer.
#[expect(unsafe_code, reason = "the crate has no safe way to set an option")]
unsafe extern "C" {
    safe fn mi_option_get(option: c_int) -> c_long;
    safe fn mi_option_set(option: c_int, value: c_long);
}

/// Shortens the time for which mimalloc keeps freed memory. With the default of a second, that can be as much again as
/// all budgets hold, as the benchmark's part `overload` shows. Call this before any other thread starts.
/// `MIMALLOC_PURGE_DELAY` still wins if it is set to another value.
pub fn return_freed_memory_soon() {
    if mi_option_get(PURGE_DELAY) == DEFAULT_DELAY {
        mi_option_set(PURGE_DELAY, SHORT_DELAY);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This fails if a new release of mimalloc numbers its options differently.
    #[test]
    fn the_option_is_the_purge_delay() {
        assert_eq!(mi_option_get(PURGE_DELAY), DEFAULT_DELAY);
    }
}
