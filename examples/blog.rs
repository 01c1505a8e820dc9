//! Models, links, a hook and a transaction, on Tokio: `cargo run --example blog -- [URL]`.

use drey::model::count;
use drey::prelude::*;

#[derive(Model, Serialize, Deserialize)]
struct Author {
    name: String,
    #[drey(unique, email)]
    email: String,
}

#[derive(Model, Serialize, Deserialize)]
#[drey(hooks, soft_delete)]
struct Article {
    #[drey(min_length = 1)]
    title: String,
    #[drey(index)]
    slug: String,
    views: u64,
    #[drey(on_delete = cascade)]
    author: Link<Author>,
}

impl Hooks for Article {
    async fn before_save(article: &mut Doc<Self>, _: &Db) -> drey::Result<()> {
        article.slug = article.title.to_lowercase().replace(' ', "-");
        Ok(())
    }
}

#[tokio::main]
async fn main() -> drey::Result<()> {
    let db = Db::open(std::env::args().nth(1).as_deref().unwrap_or("memory:")).await?;
    db.register::<Author>().await?;
    db.register::<Article>().await?;

    let email = "ada@example.com";
    let (ada, _) = db
        .query()
        .filter(Author::fields().email().eq(email))
        .find_or_create(|| Author { name: "Ada".into(), email: email.into() })
        .await?;
    db.transaction(async |tx| {
        for (title, views) in [("First Steps", 120), ("On Indexes", 45), ("A Draft", 0)] {
            tx.insert(Article { title: title.into(), slug: String::new(), views, author: (&ada).into() })
                .await?;
        }
        Ok(())
    })
    .await?;

    let f = Article::fields();
    db.query().filter(f.views().eq(0)).delete_because("never read").await?;
    for mut article in db.query().sort(f.views().desc()).with_links(1).all().await? {
        let author = article.author.fetch(&db).await?.name.clone();
        println!("/{} by {author}: {} views", article.slug, article.views);
    }
    for (mut author, articles, views) in
        db.query().group((f.author(), count(), f.views().sum())).all().await?
    {
        println!("{}: {articles} articles, {views} views", author.fetch(&db).await?.name);
    }
    Ok(())
}
