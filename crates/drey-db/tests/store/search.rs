use drey_db::{Collection, ErrorKind, Filter, Index, Result, Search, Update, field};
use serde_json::{Value, json};

use crate::support::{Site, numbered, refused};

on_every_engine!(
    words_are_folded_and_stemmed,
    phrases_prefixes_and_exclusions,
    no_text_is_a_syntax_error,
    scripts_without_spaces_are_found,
    hits_are_ranked_by_weight_and_have_snippets,
    a_search_takes_filters_sorts_and_pages,
    only_the_last_words_find_a_document,
    a_transaction_searches_its_own_writes,
    a_collection_has_one_text_index,
    huge_documents_are_found,
    the_index_agrees_with_a_scan,
);

async fn texts(site: &Site, language: &str, texts: Value) -> Result<Collection> {
    let count = texts.as_array().unwrap().len() as i64;
    let items = site.items(numbered(count, |id| json!({"text": texts[id as usize]}))).await?;
    items.create_index(Index::text("text").language(language)).await.map(|_| items)
}

async fn ranked(search: Search) -> Result<Vec<i64>> {
    Ok(search.all().await?.iter().filter_map(|hit| hit.document["_id"].as_i64()).collect())
}

async fn assert_finds(items: &Collection, cases: &[(&str, &[i64])]) -> Result<()> {
    for (text, expected) in cases {
        assert_eq!(ranked(items.all().sort("_id").search(text)).await?, *expected, "{text}");
    }
    Ok(())
}

async fn words_are_folded_and_stemmed(site: &Site) -> Result<()> {
    let stored = [
        "Running dogs",
        "Crème brûlée",
        "STRASSE in Łódź",
        "ｆｕｌｌ ﬁsh",
        "cafe\u{301} hy\u{ad}phen",
        "שָׁלוֹם Misérables",
    ];
    let items = texts(site, "english", json!(stored)).await?;
    let cases: [(_, &[_]); _] = [
        ("runs DOG", &[0]),
        ("run cat", &[]),
        ("creme BRULEE", &[1]),
        ("straße lodz", &[2]),
        ("full fishing", &[3]),
        ("CAFÉS hyphen", &[4]),
        ("שלום miserable", &[5]),
    ];
    assert_finds(&items, &cases).await?;
    for (language, stored, asked) in
        [("de", "Die Häuser", "Haus"), ("russian", "новый дом", "НОВАЯ"), ("French", "mangées", "manger")]
    {
        items.drop_index("text").await?;
        items.put(9, json!({"text": stored})).await?;
        items.create_index(Index::text("text").language(language)).await?;
        assert_finds(&items, &[(asked, &[9]), ("runs", &[])]).await?;
    }
    Ok(())
}

async fn phrases_prefixes_and_exclusions(site: &Site) -> Result<()> {
    let far = format!("red {}fox", "x ".repeat(32));
    let stored =
        json!(["the red fox is running", "a fox, red", ["so red", "fox"], {"a": {"b": "Red Foxes"}}, far, 7]);
    let cases: [(_, &[_]); _] = [
        ("red fox", &[0, 1, 2, 3, 4]),
        ("\"red fox\"", &[0, 3]),
        ("“fox red”", &[1]),
        ("\"red fox", &[0, 3]),
        ("runni*", &[0]),
        ("runni", &[]),
        ("\"is ru\"*", &[0]),
        ("\"re* fox\"", &[0, 3]),
        ("fox -run", &[1, 2, 3, 4]),
        ("fox -\"red fox\" -s*", &[1, 4]),
        ("-fox", &[]),
        ("7", &[]),
    ];
    assert_finds(&texts(site, "en", stored).await?, &cases).await
}

async fn no_text_is_a_syntax_error(site: &Site) -> Result<()> {
    let items =
        texts(site, "english", json!(["v1.2 is out", "it's NOT an e-mail", "title:x", "2 v1"])).await?;
    let cases: [(_, &[_]); _] = [
        ("v1.2", &[0]),
        ("it's", &[1]),
        ("it’s", &[1]),
        ("e-mail", &[1]),
        ("title:x", &[2]),
        ("NOT", &[1]),
        ("\"", &[]),
        ("", &[]),
        (" * - -- ( ) & | ! ' \\ \0 ", &[]),
        ("out AND", &[]),
        ("(out); --is'", &[0]),
        ("\u{301}", &[]),
        ("ﷺ ½ ŉ", &[]),
    ];
    assert_finds(&items, &cases).await?;
    refused(items.search(&"word ".repeat(257)).all().await, ErrorKind::TooLarge);
    Ok(())
}

async fn scripts_without_spaces_are_found(site: &Site) -> Result<()> {
    let stored = [
        "我住在北京用rust写代码",
        "南京在北方",
        "東京でﾗｰﾒﾝとデータ",
        "서울에서 살아요",
        "ฉันรักภาษาไทย",
        "北，京",
    ];
    let cases: [(_, &[_]); _] = [
        ("北京", &[0]),
        ("rust", &[0]),
        ("北京rust", &[0]),
        ("京", &[0, 1, 2, 5]),
        ("代码，北京", &[0]),
        ("住在北方", &[]),
        ("ラーメン", &[2]),
        ("ﾃﾞｰﾀ", &[2]),
        ("テータ", &[]),
        ("서울", &[3]),
        ("ภาษา", &[4]),
    ];
    assert_finds(&texts(site, "english", json!(stored)).await?, &cases).await
}

async fn hits_are_ranked_by_weight_and_have_snippets(site: &Site) -> Result<()> {
    let long = format!("{}a <b> whale & its calves {}", "sea ".repeat(50), "sea ".repeat(50));
    let documents = json!([
        {"_id": 0, "title": "Ships", "body": long}, {"_id": 1, "title": "Ships", "body": "A whale"},
        {"_id": 2, "title": "Whales", "body": "Big"}, {"_id": 3, "title": "Ships", "body": "Whale, whale!"},
    ]);
    let items = site.items(documents).await?;
    items.create_index(Index::text("title,body").weight("title", 3)).await?;
    assert_eq!(ranked(items.search("whale")).await?, [2, 3, 1, 0]);
    let hits = items.search("whale").snippets().all().await?;
    // Three quarters of the weight, for one occurrence among one word.
    assert!((hits[0].score - 0.75 / (1.0 + 0.6 + 0.12)).abs() < 1e-4, "{}", hits[0].score);
    let snippets: Vec<_> = hits.into_iter().map(|hit| hit.snippet.unwrap()).collect();
    assert_eq!((&*snippets[0].field, &*snippets[0].to_html()), ("title", "<mark>Whales</mark>"));
    assert_eq!(snippets[1].matches, [0..5, 7..12]);
    let cut =
        format!("…{}a &lt;b&gt; <mark>whale</mark> &amp; its calves{}…", "sea ".repeat(6), " sea".repeat(21));
    assert_eq!(snippets[3].to_html(), cut);
    let titles = items.all().fields("title").search("whale").snippets().skip(1).all().await?;
    assert!(titles.len() == 3 && titles.iter().all(|hit| hit.snippet.is_none()));
    Ok(())
}

async fn a_search_takes_filters_sorts_and_pages(site: &Site) -> Result<()> {
    let items =
        site.items(numbered(60, |id| json!({"n": id % 4, "text": "fox ".repeat(id as usize % 3)}))).await?;
    items.create_index(Index::text("$**")).await?;
    let odd = |document: &drey_db::Document| document["n"] == 1 || document["n"] == 3;
    let by_rank: Vec<_> = [5, 1].into_iter().flat_map(|first| (first..60).step_by(6)).collect();
    let mut by_n = by_rank.clone();
    by_n.sort_by_key(|id| (-id % 4, *id));
    for filter in [field("n").is_in([1, 3]), Filter::custom(odd)] {
        let find = items.find(filter);
        for (search, expected) in
            [(find.clone().search("fox"), &by_rank), (find.sort("-n").search("fox"), &by_n)]
        {
            assert_eq!(search.clone().count().await?, 20);
            assert_eq!(ranked(search.clone().skip(8).limit(4)).await?, expected[8..12]);
            let (mut paged, mut rest) = (Vec::new(), Some(search.clone()));
            while let Some(search_on) = rest {
                let page = search_on.page(3).await?;
                paged.extend(page.items.iter().filter_map(|hit| hit.document["_id"].as_i64()));
                rest = page.next.map(|cursor| search.clone().after(&cursor));
            }
            assert_eq!(paged, *expected);
        }
    }
    let cursor = items.all().page(1).await?.next.unwrap();
    refused(items.search("fox").after(&cursor).all().await, ErrorKind::InvalidCursor);
    Ok(())
}

async fn only_the_last_words_find_a_document(site: &Site) -> Result<()> {
    let items = texts(site, "english", json!(["w0 kept"])).await?;
    for n in 1..=100 {
        items.replace(0, json!({"text": format!("w{n} kept")})).await?;
    }
    for n in 0..=100 {
        assert_eq!(items.search(&format!("w{n}")).count().await?, u64::from(n == 100));
    }
    items.update(0, Update::new().set("other", 1)).await?;
    assert_finds(&items, &[("kept", &[0])]).await?;
    items.delete(0).await?;
    assert_finds(&items, &[("kept", &[])]).await
}

async fn a_transaction_searches_its_own_writes(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    items.create_index(Index::text("text")).await?;
    items.insert(json!({"_id": 0, "text": "old fox"})).await?;
    let tx = db.begin().await?;
    tx.collection("items").delete(0).await?;
    tx.collection("items").insert(json!({"_id": 1, "text": "new fox"})).await?;
    assert_finds(&tx.collection("items"), &[("fox", &[1])]).await?;
    assert_finds(&items, &[("fox", &[0])]).await?;
    tx.rollback();
    items.rename("things").await?;
    assert_finds(&site.reopen(db).await?.collection("things"), &[("fox", &[0]), ("new", &[])]).await
}

async fn a_collection_has_one_text_index(site: &Site) -> Result<()> {
    let items = site.open().await?.collection("items");
    assert_eq!(items.search("fox").count().await?, 0);
    items.insert(json!({"a": "fox"})).await?;
    refused(items.search("fox").all().await, ErrorKind::InvalidQuery);
    let text = || Index::text("a");
    for bad in [text().language("klingon"), text().unique(), text().weight("a", 0), text().weight("b", 2)] {
        refused(items.create_index(bad).await, ErrorKind::InvalidQuery);
    }
    items.create_index(text()).await?;
    refused(items.create_index(Index::text("b").named("other")).await, ErrorKind::AlreadyExists);
    assert_eq!(items.find(field("a").eq("fox")).explain().await?.index, None);
    Ok(())
}

async fn huge_documents_are_found(site: &Site) -> Result<()> {
    let many: String = (0..80_000).map(|n| format!("w{n} ")).collect();
    let stored = json!([
        "fox hen",
        format!("{many} {}", "fox ".repeat(200)),
        format!("fox {}", "é".repeat(100_000)),
        "fox fox"
    ]);
    let items = texts(site, "none", stored).await?;
    assert_eq!(ranked(items.search("fox")).await?, [1, 3, 0, 2]);
    assert_eq!(ranked(items.search("fox").skip(1).limit(1)).await?, [3]);
    assert_finds(&items, &[("w79999", &[1]), (&"e".repeat(500), &[2])]).await?;
    assert!(
        items.search("fox").snippets().all().await?.iter().all(|hit| hit
            .snippet
            .as_ref()
            .unwrap()
            .text
            .len()
            < 2100)
    );
    Ok(())
}

/// The directory engine has no index, and analyses every document for each search.
async fn the_index_agrees_with_a_scan(site: &Site) -> Result<()> {
    const WORDS: [&str; 12] =
        ["run", "runs", "running", "rune", "fox", "Föx", "red", "re", "北", "京", "北京", "a-b"];
    let (db, reference) = (site.open().await?, Site::dir());
    let both = [db.collection("items"), reference.open().await?.collection("items")];
    let mut random = fastrand::Rng::with_seed(5);
    let text = |random: &mut fastrand::Rng, most| {
        (0..random.usize(1..=most)).map(|_| *random.choice(&WORDS).unwrap()).collect::<Vec<_>>().join(" ")
    };
    for round in 0..12 {
        let id = |n: i64| if n % 3 == 0 { json!(format!("k{n}")) } else { json!(n * 37 - 500) };
        let documents: Vec<_> = (0..20)
            .map(|n| json!({"_id": id(round * 20 + n), "n": random.u8(..8), "a": text(&mut random, 3), "b": [text(&mut random, 40)]}))
            .collect();
        let (changed, deleted, new) = (random.u8(..8), random.u8(..24), text(&mut random, 4));
        for items in &both {
            items.insert_many(&documents).await?;
            items.find(field("n").eq(changed)).update(Update::new().set("a", &new)).await?;
            items.find(field("n").eq(deleted)).delete().await?;
            if round == 1 {
                items.create_index(Index::text("a,b").weight("a", 2)).await?;
            }
        }
        for _ in 0..if round > 0 { 8 } else { 0 } {
            let part = |_| match random.u8(..6) {
                0 => format!("\"{}\"", text(&mut random, 3)),
                1 => format!("-\"{}\"", text(&mut random, 3)),
                2 => format!("{}*", text(&mut random, 1)),
                _ => text(&mut random, 1),
            };
            let (asked, limit) = ((0..2).map(part).collect::<Vec<_>>().join(" "), 1 << random.u8(..9));
            let mut answers = Vec::new();
            for items in &both {
                answers.push(
                    items.find(field("n").lt(6)).fields("_id").search(&asked).limit(limit).all().await?,
                );
            }
            assert_eq!(answers[0], answers[1], "{asked}");
        }
    }
    assert_eq!(db.check().await?, []);
    Ok(())
}
