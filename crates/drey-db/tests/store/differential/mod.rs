//! Plays random writes and queries against an engine and against a plain model, and compares every answer.
//!
//! `DREY_TEST_SEED` and `DREY_TEST_OPERATIONS` choose another or a longer run. An operation is one write or
//! query whose answer is compared. A run is made of rounds, each
//! on empty collections and with the next seed, so a failure can be replayed from the seed of its round.

mod model;
mod reads;
mod writes;

use std::fmt::Debug;

use drey_db::{Db, ErrorKind, Options, Result, Tx};
use serde_json::Value;

use self::model::Model;
use crate::reference::random::Random;
use crate::reference::same;
use crate::sites::{OPERATIONS, Site};

const SEED: &str = "DREY_TEST_SEED";
const ROUND: u64 = 250;
const COLLECTIONS: [&str; 2] = ["left", "right"];

on_every_engine!(the_engine_agrees_with_the_model);

thread_local! {
    static COMPARED: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

type Answer = Result<Value, ErrorKind>;

async fn the_engine_agrees_with_the_model(site: &Site) -> Result<()> {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().expect(name));
    let first: u64 = setting(SEED, 1);
    for seed in (first..).take_while(|_| COMPARED.get() < setting(OPERATIONS, 10_000)) {
        let options = if seed % 4 == 0 { Options::new().sort_memory(3000) } else { Options::new() };
        let mut game = Game::new(site.open_with(options).await?, seed);
        game.play().await?;
        game.finish(site).await?;
    }
    println!("{} operations gave the model's answer", COMPARED.get());
    Ok(())
}

struct Game {
    seed: u64,
    random: Random,
    /// The open transactions, outermost first, each with the state before it.
    open: Vec<(Tx, Model)>,
    snapshot: Option<(Tx, Model)>,
    /// An open transaction has changed the catalog, so readers outside it may have to wait.
    redefined: bool,
    db: Db,
    model: Model,
}

impl Game {
    fn new(db: Db, seed: u64) -> Self {
        let (random, model) = (Random::new(seed), Model::default());
        Self { seed, random, open: Vec::new(), snapshot: None, redefined: false, db, model }
    }

    fn handle(&self) -> Db {
        self.open.last().map_or(&self.db, |(tx, _)| tx).clone()
    }

    async fn play(&mut self) -> Result<()> {
        self.redefine(COLLECTIONS[0]).await;
        for _ in 0..90 {
            let name = self.collection();
            self.insert(name).await;
        }
        for _ in 0..ROUND {
            let name = self.collection();
            match self.random.below(100) {
                0..5 => self.redefine(name).await,
                5..10 => self.begin_or_end().await?,
                10..20 => self.insert(name).await,
                20..45 => self.write(name).await,
                45..48 => self.read_the_past(name).await?,
                _ => {
                    let db = self.handle();
                    reads::check(&mut self.random, self.seed, &db, &self.model, name).await;
                }
            }
        }
        Ok(())
    }

    fn collection(&mut self) -> &'static str {
        COLLECTIONS[usize::from(self.random.one_in(6))]
    }

    async fn begin_or_end(&mut self) -> Result<()> {
        if self.open.is_empty() || self.random.one_in(4) {
            self.open.push((self.handle().begin().await?, self.model.clone()));
        } else if self.random.one_in(2) {
            self.model = self.open.pop().unwrap().1;
        } else {
            self.open.pop().unwrap().0.commit().await?;
        }
        self.redefined &= !self.open.is_empty();
        Ok(())
    }

    async fn read_the_past(&mut self, name: &str) -> Result<()> {
        match &self.snapshot {
            Some((snapshot, then)) => reads::check(&mut self.random, self.seed, snapshot, then, name).await,
            None if self.redefined => {}
            None => {
                let committed = self.open.first().map_or(&self.model, |(_, before)| before);
                self.snapshot = Some((self.db.snapshot().await?, committed.clone()));
            }
        }
        Ok(())
    }

    /// Compares all that is stored, revisions too, and leaves the database empty.
    async fn finish(mut self, site: &Site) -> Result<()> {
        while let Some((tx, _)) = self.open.pop() {
            tx.commit().await?;
        }
        self.snapshot = None;
        let db = site.reopen(self.db).await?;
        for name in COLLECTIONS {
            let (collection, expected) = (db.collection(name), self.model.collection(name));
            let stored = collection.all().fields("-_created_at,-_updated_at").all().await?;
            let same = stored.iter().eq(expected.documents.values().map(|stored| &stored.document));
            assert!(same, "{SEED}={}: `{name}` ends with other documents than the model", self.seed);
            assert_eq!(collection.indexes().await?, expected.indexes);
            collection.drop().await?;
        }
        db.close().await
    }
}

#[track_caller]
fn compare(seed: u64, operation: &dyn Debug, answer: Result<Value>, expected: &Answer) {
    COMPARED.set(COMPARED.get() + 1);
    let agree = match (&answer, expected) {
        (Ok(answer), Ok(expected)) => same(answer, expected, 0.0),
        (Err(error), Err(kind)) => error.kind() == *kind,
        _ => false,
    };
    let answer = answer.map(|value| value.to_string());
    let expected = expected.as_ref().map(Value::to_string);
    assert!(agree, "{SEED}={seed}: {operation:?}\n  engine: {answer:?}\n  model:  {expected:?}");
}
