//! The command `drey shell`.

mod completion;
mod grammar;
mod script;
pub mod syntax;
mod terminal;

use std::io::{self, IsTerminal};
use std::ops::ControlFlow;

use crate::commands;
use crate::failure::{Failure, Outcome};
use crate::output::Output;
use crate::store::{Intent, Store, Target};
use grammar::{Action, Line};

pub fn run(target: &Target, json: bool) -> Outcome {
    let mut shell = Shell { store: Store::new(target), parser: grammar::parser(), json, wrote: false };
    let outcome = drey_db::block_on(shell.store.open_if_present()).and_then(|_| {
        if io::stdin().is_terminal() { terminal::run(&mut shell) } else { script::run(&mut shell) }
    });
    outcome.and(drey_db::block_on(shell.close()))
}

struct Shell<'a> {
    store: Store<'a>,
    parser: clap::Command,
    json: bool,
    wrote: bool,
}

impl Shell<'_> {
    fn in_transaction(&self) -> bool {
        self.store.transaction.is_some()
    }

    async fn execute(&mut self, line: Line) -> Outcome<ControlFlow<()>> {
        let none_open = || Failure::new("no transaction is open; `begin` starts one");
        match line.action {
            Action::Exit => return Ok(ControlFlow::Break(())),
            Action::Begin if self.in_transaction() => {
                return Err(Failure::new("a transaction is open already"));
            }
            Action::Begin => {
                self.store.set_intent(Intent::Write).await?;
                self.store.transaction = Some(self.store.open_or_create().await?.begin().await?);
            }
            Action::Commit => self.store.transaction.take().ok_or_else(none_open)?.commit().await?,
            Action::Rollback => self.store.transaction.take().ok_or_else(none_open)?.rollback(),
            Action::Data(command) if self.in_transaction() && !grammar::can_run_in_transaction(&command) => {
                return Err(Failure::new("this does not run in a transaction; `commit` or `rollback` first"));
            }
            Action::Data(command) => {
                self.wrote |= commands::writes(&command);
                let mut output = Output::new(self.json || line.json);
                commands::dispatch(*command, &mut self.store, &mut output).await.and(output.finish())?;
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Rolls back any open transaction, and returns whether there was one.
    fn roll_back(&mut self) -> bool {
        self.store.transaction.take().is_some()
    }

    async fn close(mut self) -> Outcome {
        self.roll_back();
        if self.wrote {
            commands::sweep(&self.store).await;
        }
        self.store.close().await
    }
}
