//! The store without an async runtime: `cargo run --example plain_main -- [URL]`.

use drey::prelude::*;

#[derive(Model, Serialize, Deserialize)]
struct Seed {
    #[drey(unique)]
    plant: String,
    packets: u32,
}

fn main() -> drey::Result<()> {
    drey::block_on(async {
        let db = Db::open(std::env::args().nth(1).as_deref().unwrap_or("memory:")).await?;
        db.register::<Seed>().await?;

        let f = Seed::fields();
        for plant in ["pea", "radish", "pea"] {
            db.query().filter(f.plant().eq(plant)).upsert_one(f.packets().inc(2)).await?;
        }
        let mut most = db.query().sort(f.packets().desc()).limit(1).one().await?;
        most.packets -= 1;
        db.save(&mut most).await?;
        println!("sowed {}; {} packets are left", most.plant, db.query().sum(f.packets()).await?);
        Ok(())
    })
}
