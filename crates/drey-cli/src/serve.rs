//! `drey serve`.

use std::io::{self, Write};

use drey::Db;
use drey::apps::api::Api;
use drey::web::{Config, Server, stop_signal};

use crate::failure::Outcome;

pub fn run(mut config: Config) -> Outcome {
    let api = Api::from_config(&mut config)?;
    // A log that cannot be written must not stop the server.
    tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).log_internal_errors(false).init();
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let stop = stop_signal()?;
        let db = Db::open_with(&config.db, config.db_options()).await?;
        config.declarations.apply(&db).await?;
        let server = Server::bind(&config, api.routes(db.clone())).await?;
        let greeting = format!("Listening on http://{}\n{}\n", server.address(), api.describe_access());
        drop(io::stderr().write_all(greeting.as_bytes()));
        server.run_until(stop).await?;
        Ok(db.close().await?)
    });
    // A query that outlasted the server's grace period is not waited for.
    runtime.shutdown_background();
    outcome
}
