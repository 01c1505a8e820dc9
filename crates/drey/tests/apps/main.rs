//! Accounts, access rules and the data API, through HTTP.

// The store's tests use the rest of the shared modules.
#[macro_use]
#[allow(dead_code, unused_macros)]
#[path = "../../../../tests/sites.rs"]
mod sites;
#[allow(dead_code)]
#[path = "../web/browser.rs"]
mod browser;
#[path = "../../../../tests/codes.rs"]
mod codes;
#[allow(dead_code)]
#[path = "../web/review.rs"]
mod review;
#[cfg(feature = "postgres")]
#[allow(dead_code)]
#[path = "../../../../tests/servers/postgres.rs"]
mod servers;

#[allow(dead_code)]
#[path = "../../../../tests/servers/moto.rs"]
mod moto;

mod accounts;
mod admin;
mod audit;
mod cache;
mod content;
mod contention;
mod etags;
mod hidden;
mod jsonapi;
mod jwt;
mod library;
mod lifecycle;
mod manage;
mod matrix;
mod openapi;
mod pages;
mod passkeys;
mod procedures;
mod providers;
mod realtime;
mod resources;
mod rest;
mod rules;
mod second_factor;
mod uploads;
mod wamp;
mod world;
mod writes;
