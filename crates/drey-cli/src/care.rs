//! The commands that look after the database as a whole.
#![allow(unused)]

use crate::failure::Outcome;
use crate::output::Output;
use crate::store::Store;

#[derive(clap::Subcommand)]
pub enum CareCommand {}

pub async fn run(command: CareCommand, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    match command {}
}
