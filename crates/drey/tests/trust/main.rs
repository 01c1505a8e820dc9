//! What Drey does when things go wrong. `docs/internals/testing.md` says what each part shows, and how to run it longer.
#![cfg(target_os = "linux")]

// The store's tests use the rest of the shared modules.
#[macro_use]
#[allow(dead_code)]
#[path = "../../../../tests/sites.rs"]
mod sites;
#[path = "../../../../tests/codes.rs"]
mod codes;
#[allow(dead_code)]
#[path = "../../../../tests/reference/random.rs"]
mod random;
#[allow(dead_code)]
#[path = "../../../../tests/servers/postgres.rs"]
mod servers;

mod answers;
mod bank;
mod budgets;
mod child;
mod damage;
mod disks;
mod fuzz;
mod http;
mod kills;
mod nodes;
mod overload;
mod released;
mod streams;
mod syncs;

/// The number in the variable `name`, or `default`.
fn number(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is a number")))
}

/// How many kills or cases to try, each with its seed.
fn seeds(default: u64) -> std::ops::Range<u64> {
    let first = number("DREY_TEST_SEED", 0);
    first..first + number(sites::OPERATIONS, default)
}
