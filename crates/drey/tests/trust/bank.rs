//! Transfers between accounts, which must keep their sum.

use drey::prelude::*;
use drey::{ErrorKind, Result};
use futures_util::future::try_join_all;

use crate::child::{Child, role};
use crate::sites::Site;

on_every_engine!(transfers_keep_their_sum_across_tasks_and_processes);

const ACCOUNTS: usize = 6;
const OPENING: i64 = 100;
const TASKS: u64 = 4;
const EACH: u64 = 20;

pub async fn open_accounts(db: &Db) -> Result<()> {
    db.collection("transfers").create().await?;
    let accounts = (0..ACCOUNTS).map(|id| json!({"_id": id, "balance": OPENING}));
    db.collection("accounts").insert_many(accounts).await.map(drop)
}

/// It computes the balances from what it has read, so a lost update would show.
pub async fn transfer(db: &Db, id: &str, random: &mut fastrand::Rng) -> Result<()> {
    let (from, wanted) = (random.usize(..ACCOUNTS), random.i64(1..=OPENING));
    let to = (from + random.usize(1..ACCOUNTS)) % ACCOUNTS;
    // Now and then in an order that lets two transactions wait for each other.
    let first = if random.u8(..10) == 0 { from } else { from.min(to) };
    loop {
        let attempt = db.transaction(async |tx| {
            let accounts = tx.collection("accounts");
            let balance = async |id: usize| -> Result<i64> {
                Ok(accounts.get(id as i64).await?.unwrap()["balance"].as_i64().unwrap())
            };
            balance(first).await?;
            let (paying, paid) = (balance(from).await?, balance(to).await?);
            let amount = wanted.min(paying);
            accounts.replace(from as i64, json!({"balance": paying - amount})).await?;
            tokio::task::yield_now().await;
            accounts.replace(to as i64, json!({"balance": paid + amount})).await?;
            tx.collection("transfers")
                .insert(json!({"_id": id, "from": from, "to": to, "amount": amount}))
                .await
        });
        match attempt.await {
            Err(error) if error.kind() == ErrorKind::Deadlock => {}
            outcome => return outcome.map(drop),
        }
    }
}

/// The ids of the transfers, which must explain every balance.
pub async fn audit(db: &Db) -> Result<Vec<String>> {
    let (snapshot, mut expected) = (db.snapshot().await?, [OPENING; ACCOUNTS]);
    let transfers = snapshot.collection("transfers").all().all().await?;
    for transfer in &transfers {
        let [from, to, amount] = ["from", "to", "amount"].map(|name| transfer[name].as_i64().unwrap());
        expected[from as usize] -= amount;
        expected[to as usize] += amount;
    }
    let accounts = snapshot.collection("accounts").all().all().await?;
    let balances: Vec<_> = accounts.iter().map(|it| it["balance"].as_i64().unwrap()).collect();
    assert_eq!(balances, expected, "a transfer is half there");
    assert!(balances.iter().all(|it| *it >= 0), "an account is overdrawn: {balances:?}");
    Ok(transfers.iter().map(|it| it.id().unwrap().to_string()).collect())
}

async fn in_tasks(db: &Db, process: u64) -> Result<()> {
    let task = async |task| {
        let mut random = fastrand::Rng::with_seed(process * TASKS + task);
        for number in 0..EACH {
            transfer(db, &format!("{process}-{task}-{number}"), &mut random).await?;
            if number % 4 == task {
                audit(db).await?;
            }
        }
        Ok(())
    };
    try_join_all((0..TASKS).map(task)).await.map(drop)
}

async fn transfers_keep_their_sum_across_tasks_and_processes(site: &Site) -> Result<()> {
    let db = site.open().await?;
    if let Some(process) = role() {
        return in_tasks(&db, process.parse().unwrap()).await;
    }
    open_accounts(&db).await?;
    let others = if site.persists { 1..3 } else { 0..0 };
    let children: Vec<_> = others.map(|process| Child::start(&[], &process.to_string(), &site.url)).collect();
    let expected = (children.len() as u64 + 1) * TASKS * EACH;
    in_tasks(&db, 0).await?;
    children.into_iter().for_each(Child::finish);
    assert_eq!(audit(&db).await?.len() as u64, expected);
    Ok(())
}
