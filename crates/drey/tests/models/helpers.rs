use drey::Result;
use drey::testing::{Factory, TestDb};

use crate::blog::{Book, book, slugs};

async fn each_is_fresh(engine: &str) -> Result<()> {
    let books = Factory::new(|n| book(&n.to_string(), 10));
    let (one, other) = (TestDb::on(engine).await?, TestDb::on(engine).await?);
    one.register::<Book>().await?;
    assert_eq!(books.create(&one).await?.slug, "1");
    assert_eq!(books.create_with(&one, |book| book.pages = 7).await?.pages, 7);
    assert_eq!(slugs(&books.create_many(&one, 3).await?), "345");
    assert_eq!([one.query::<Book>().count().await?, other.query::<Book>().count().await?], [5, 0]);
    Ok(())
}

#[test]
fn embedded_test_databases_are_fresh_and_need_no_runtime() -> Result<()> {
    ["memory", "sqlite", "dir"].into_iter().try_for_each(|engine| drey::block_on(each_is_fresh(engine)))
}

#[cfg(feature = "postgres")]
#[test]
fn own_server_keeps_nothing_of_a_test_database() -> Result<()> {
    let cluster = crate::servers::Cluster::start();
    drey::block_on(each_is_fresh(&cluster.url()))?;
    for (catalog, schema) in [("pg_class", "relnamespace"), ("pg_proc", "pronamespace")] {
        assert_eq!(
            cluster.sql(&format!("SELECT count(*) FROM {catalog} WHERE {schema} = 'public'::regnamespace")),
            "0"
        );
    }
    Ok(())
}
