use drey::prelude::*;
use drey::{ErrorKind, Result};

use crate::blog::faulty_fields;
use crate::sites::{Site, refused};

on_every_engine!(
    new_links_are_written_with_their_holder,
    links_are_fetched_on_demand_or_to_a_depth,
    back_links_find_the_holders,
    fetched_documents_are_saved_all_or_none,
    a_delete_is_restricted_cascades_or_unlinks,
    a_link_leads_somewhere_or_is_named,
    concurrent_deletes_leave_no_dead_id,
    a_long_chain_cascades,
);

#[derive(Clone, Debug, Model, Serialize, Deserialize)]
struct City {
    name: String,
}

#[derive(Clone, Debug, Model, Serialize, Deserialize)]
struct Author {
    #[drey(min_length = 1)]
    name: String,
    city: Link<City>,
}

#[derive(Clone, Debug, Model, Serialize, Deserialize)]
struct Tag {
    name: String,
}

#[derive(Clone, Debug, Model, Serialize, Deserialize)]
struct Post {
    title: String,
    #[drey(on_delete = cascade)]
    author: Link<Author>,
    #[drey(on_delete = unlink)]
    editor: Option<Link<Author>>,
    #[drey(on_delete = unlink)]
    tags: Vec<Link<Tag>>,
}

async fn registered(db: Db) -> Result<Db> {
    db.register::<Post>().await?;
    db.register::<Author>().await?;
    db.register::<Tag>().await?;
    db.register::<City>().await.map(|()| db)
}

fn author(name: &str) -> Author {
    Author { name: name.into(), city: Link::new(City { name: format!("{name}ville") }) }
}

fn post(title: &str, author: impl Into<Link<Author>>) -> Post {
    let tags = ["x", "y"].map(|name| Link::new(Tag { name: name.into() })).into();
    Post { title: title.into(), author: author.into(), editor: None, tags }
}

async fn sizes(db: &Db) -> Result<[u64; 4]> {
    let count = async |name| db.collection(name).all().count().await;
    Ok([count("posts").await?, count("authors").await?, count("cities").await?, count("tags").await?])
}

async fn new_links_are_written_with_their_holder(site: &Site) -> Result<()> {
    let db = registered(site.open().await?).await?;
    refused(db.insert(post("lost", Link::new(author("")))).await, ErrorKind::Invalid);
    assert_eq!(sizes(&db).await?, [0; 4]);
    let ada = Link::new(author("ada"));
    let mut stored = db.insert(Post { editor: Some(ada.clone()), ..post("kept", ada) }).await?;
    assert_eq!((sizes(&db).await?, stored.author.get().unwrap().rev()), ([1, 1, 1, 2], 1));
    stored.tags.push(Link::new(Tag { name: "z".into() }));
    db.save(&mut stored).await?;
    assert_eq!(sizes(&db).await?, [1, 1, 1, 3]);
    assert_eq!(db.collection("posts").get(&stored).await?.unwrap()["author"], json!(stored.author.id()));
    Ok(())
}

async fn links_are_fetched_on_demand_or_to_a_depth(site: &Site) -> Result<()> {
    let db = registered(site.open().await?).await?;
    db.insert(post("one", Link::new(author("ada")))).await?;
    let mut lazy = db.query::<Post>().one().await?;
    assert!(lazy.author.get().is_none());
    assert_eq!(lazy.author.fetch(&db).await?.city.fetch(&db).await?.name, "adaville");

    let shallow = db.query::<Post>().with_links(1).one().await?;
    assert_eq!(shallow.tags[1].get().unwrap().name, "y");
    assert!(shallow.author.get().unwrap().city.get().is_none());
    let deep = db.query::<Post>().with_links(2);
    for post in [deep.clone().page(5).await?.items.remove(0), deep.stream().next().await.unwrap()?] {
        assert_eq!(post.author.get().unwrap().city.get().unwrap().name, "adaville");
    }
    Ok(())
}

async fn back_links_find_the_holders(site: &Site) -> Result<()> {
    let (db, f) = (registered(site.open().await?).await?, Post::fields());
    let authors = [db.insert(author("ada")).await?, db.insert(author("bob")).await?];
    let first = db.insert(post("1", &authors[1])).await?;
    db.insert(Post { tags: vec![first.tags[0].clone(); 2], ..post("2", &authors[1]) }).await?;
    let titles = |groups: Vec<Vec<Doc<Post>>>| {
        Vec::from_iter(groups.iter().map(|posts| String::from_iter(posts.iter().map(|post| &*post.title))))
    };
    assert_eq!(titles(db.back_links(f.author(), &authors).await?), ["", "12"]);
    assert_eq!(titles(db.back_links(f.tags(), first.tags.iter().filter_map(Link::get)).await?), ["12", "1"]);
    assert_eq!(db.query::<Post>().filter(f.author().eq(&authors[1])).count().await?, 2);
    Ok(())
}

async fn fetched_documents_are_saved_all_or_none(site: &Site) -> Result<()> {
    let db = registered(site.open().await?).await?;
    let mut post = db.insert(post("old", Link::new(author("ada")))).await?;
    post.title = "new".into();
    let author = post.author.get_mut().unwrap();
    author.city.get_mut().unwrap().name = "Lima".into();
    author.name.clear();
    refused(db.save_linked(&mut post).await, ErrorKind::Invalid);
    assert_eq!(db.query::<City>().one().await?.name, "adaville");

    post.author.get_mut().unwrap().name = "eve".into();
    db.save_linked(&mut post).await?;
    for post in [post, db.query::<Post>().with_links(2).one().await?] {
        let (author, tag) = (post.author.get().unwrap(), post.tags[0].get().unwrap());
        let city = author.city.get().unwrap();
        assert_eq!([&post.title, &author.name, &city.name], ["new", "eve", "Lima"]);
        assert_eq!([post.rev(), author.rev(), city.rev(), tag.rev()], [2, 2, 2, 1]);
    }
    Ok(())
}

async fn a_delete_is_restricted_cascades_or_unlinks(site: &Site) -> Result<()> {
    let db = registered(site.open().await?).await?;
    let (ada, bob) = (db.insert(author("ada")).await?, db.insert(author("bob")).await?);
    db.insert(post("by ada", &ada)).await?;
    let edited = db.insert(Post { editor: Some((&ada).into()), ..post("by bob", &bob) }).await?;
    // The rules are stored, so they hold in a program without the structs.
    let db = site.reopen(db).await?;
    let error = refused(db.collection("cities").delete(ada.city.id()).await, ErrorKind::Restricted);
    assert!(["`city`", "`authors`", &ada.id().to_string()].iter().all(|it| error.to_string().contains(it)));
    refused(db.collection("cities").drop().await, ErrorKind::Restricted);

    let tx = db.begin().await?;
    tx.collection("authors").delete(&ada).await?;
    assert_eq!(sizes(&tx).await?, [1, 1, 2, 4]);
    tx.rollback();
    assert_eq!(sizes(&db).await?, [2, 2, 2, 4]);

    db.collection("authors").delete(&ada).await?;
    db.collection("tags").delete(edited.tags[0].id()).await?;
    let left = db.query::<Post>().one().await?;
    assert_eq!((&*left.title, &left.editor, &left.tags[..]), ("by bob", &None, &edited.tags[1..]));
    assert!(db.collection("cities").delete(ada.city.id()).await?);
    Ok(())
}

async fn a_link_leads_somewhere_or_is_named(site: &Site) -> Result<()> {
    let db = registered(site.open().await?).await?;
    let error = refused(db.insert(post("x", Link::to("ghost"))).await, ErrorKind::Invalid);
    assert_eq!((faulty_fields(&error), sizes(&db).await?), (vec!["author"], [0; 4]));

    db.unchecked().collection("posts").insert(json!({"title": "x", "author": "ghost", "tags": []})).await?;
    let eager = db.query::<Post>().with_links(1).all().await.map(drop);
    for fetched in [eager, db.query::<Post>().one().await?.author.fetch(&db).await.map(drop)] {
        assert!(refused(fetched, ErrorKind::NotFound).to_string().contains("\"ghost\" in `authors`"));
    }
    Ok(())
}

async fn concurrent_deletes_leave_no_dead_id(site: &Site) -> Result<()> {
    let db = registered(site.open().await?).await?;
    let tags = (0..12).map(|n| Link::new(Tag { name: n.to_string() })).collect();
    let mut post = db.insert(Post { tags, ..post("x", Link::new(author("ada"))) }).await?;
    let deletes = post.tags[1..].iter().map(|tag| {
        let (tags, id) = (db.collection("tags"), tag.id().clone());
        tokio::spawn(async move { tags.delete(id).await })
    });
    for delete in Vec::from_iter(deletes) {
        assert!(delete.await.unwrap()?);
    }
    db.refresh(&mut post).await?;
    assert_eq!(Vec::from_iter(post.tags.iter().map(|tag| tag.id().clone())), db.query::<Tag>().ids().await?);
    Ok(())
}

async fn a_long_chain_cascades(site: &Site) -> Result<()> {
    #[derive(Debug, Model, Serialize, Deserialize)]
    struct Reply {
        _id: i64,
        #[drey(on_delete = cascade)]
        to: Link<Reply>,
    }

    let db = site.open().await?;
    db.register::<Reply>().await?;
    db.insert_many((0..150).map(|id| Reply { _id: id, to: Link::to((id + 1) % 150) })).await?;
    assert_eq!(db.query::<Reply>().limit(1).delete().await?, 1);
    assert_eq!(db.query::<Reply>().count().await?, 0);
    Ok(())
}

/// The server's own log is the witness, and the layer that batches is the same on every engine.
#[cfg(feature = "postgres")]
#[tokio::test]
async fn own_server_sees_one_query_for_each_type_and_level() -> Result<()> {
    let cluster = crate::servers::Cluster::start();
    let db = registered(Db::open(&cluster.url()).await?).await?;
    db.insert_many((0..1000).map(|n| post("x", Link::new(author(&n.to_string()))))).await?;
    cluster.sql("ALTER ROLE drey SET log_statement = 'all'");
    let posts = Db::open(&cluster.url()).await?.query::<Post>().with_links(2).all().await?;
    assert_eq!(posts[999].author.get().unwrap().city.get().unwrap().name, "999ville");
    let log = std::fs::read_to_string(cluster.sandbox.folder.join("log"))?;
    for table in ["drey__posts", "drey__authors", "drey__tags", "drey__cities"] {
        assert_eq!(log.split("LOG: ").filter(|entry| entry.contains(table)).count(), 1, "{table}");
    }
    Ok(())
}
