//! Drey's web framework: apps that plug into one server. Handlers are axum's, and middleware is tower's.
//!
//! ```no_run
//! use drey::web::Server;
//! use drey::web::axum::{Router, routing::get};
//!
//! #[tokio::main]
//! async fn main() -> std::process::ExitCode {
//!     Server::new().routes(Router::new().route("/", get(async || "Hello"))).run().await
//! }
//! ```

mod app;
mod body;
mod command;
mod cookies;
pub mod forms;
mod guard;
mod health;
mod identity;
mod keys;
mod pages;
mod problem;
mod range;
mod routing;
mod serve;
mod server;
mod session;
pub mod settings;
mod site;
pub mod testing;
mod visit;

pub use app::{App, Setup};
pub use body::json_body;
pub use cookies::{Cookies, SetCookie};
pub use guard::{BodyLimit, Counter, Hits, Limited, MemoryBudget, RateLimit, Room, TimeLimit, Traffic};
#[doc(hidden)]
pub use guard::{OpenStream, counted_bytes};
pub use identity::{Has, Identity, Require, Required, Right};
pub use keys::Keys;
#[doc(hidden)]
pub use pages::__embed_folder;
pub use pages::{Download, Flash, Folder, Locale, Markup, MenuItem, Page, Rendering};
pub use problem::{Problem, ProblemFormat, Result};
pub use routing::{Route, Routes, Subdomain};
pub use serve::{EventStream, Socket, SocketUpgrade};
pub use server::{Running, Server};
pub use session::Session;
pub use settings::{Config, SetupError};
pub use site::{Service, Site};
pub use visit::Visit;
pub use {axum, clap, jiff, minijinja, prometheus_client};
