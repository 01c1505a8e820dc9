//! `drey file`.
#![allow(unused)]

use crate::failure::Outcome;
use crate::output::Output;
use crate::store::Store;

#[derive(clap::Subcommand)]
pub enum FileCommand {}

pub async fn run(command: FileCommand, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    match command {}
}
