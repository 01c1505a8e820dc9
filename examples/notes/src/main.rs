//! The command line: `serve`, and every other command of Drey.

#[tokio::main]
async fn main() -> std::process::ExitCode {
    notes::server().run().await
}
