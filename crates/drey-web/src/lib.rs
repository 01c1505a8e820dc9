//! Drey's web foundation: settings, error responses and the HTTP server. Handlers are axum's.
//!
//! ```no_run
//! use drey_web::axum::{Router, routing::get};
//! use drey_web::{Config, Server, stop_signal};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let routes = Router::new().route("/", get(async || "hello"));
//! let server = Server::bind(&Config::load(None)?, routes).await?;
//! server.run_until(stop_signal()?).await?;
//! # Ok(())
//! # }
//! ```

mod body;
mod config;
mod declarations;
mod middleware;
mod problem;
mod server;
mod unread_body;

pub use axum;
pub use body::json_body;
pub use config::{Config, SetupError};
pub use declarations::Declarations;
pub use problem::Problem;
pub use server::{Server, stop_signal};
