use drey_db::{Db, ErrorKind, Options, Result};

use crate::support::{Site, refused};

const KEY: &str = "it's \"quoted\"; -- ключ";

async fn open(site: &Site, key: &str) -> Result<Db> {
    site.open_with(Options::new().key(key)).await
}

on_engines!([memory, dir, postgres]: only_sqlite_takes_a_key);

async fn only_sqlite_takes_a_key(site: &Site) -> Result<()> {
    refused(open(site, KEY).await, ErrorKind::InvalidUrl);
    refused(site.open().await?.change_key(Some(KEY)).await, ErrorKind::Misuse);
    Ok(())
}

#[cfg(not(feature = "encryption"))]
mod without_the_feature {
    use super::*;

    on_engines!([sqlite]: a_key_is_refused_before_a_file_appears);

    async fn a_key_is_refused_before_a_file_appears(site: &Site) -> Result<()> {
        let error = refused(open(site, KEY).await, ErrorKind::WrongKey).to_string();
        assert!(error.contains("feature `encryption`") && !error.contains(KEY), "{error}");
        refused(site.open_with(Options::new().create(false)).await, ErrorKind::NotFound);
        let db = site.open().await?;
        refused(db.change_key(Some(KEY)).await, ErrorKind::WrongKey);
        db.collection("items").create().await.map(drop)
    }
}

#[cfg(feature = "encryption")]
mod with_the_feature {
    use std::fs;
    use std::path::{Path, PathBuf};
    use std::time::Duration;

    use drey_db::{Backup, Update};
    use serde_json::json;

    use super::*;
    use crate::support::numbered;

    const SECRET: &str = "classified";

    on_engines!([sqlite]:
        no_file_holds_plaintext,
        a_wrong_missing_or_empty_key_is_refused,
        a_key_is_set_changed_and_removed,
        a_key_stays_while_others_have_the_database_open,
        a_failed_or_cut_short_change_leaves_the_old_key,
        handles_create_one_file_at_once,
        sqlcipher_opens_the_file_with_the_passphrase,
        files_stay_inside,
    );

    /// `encrypted.db` is `sqlite.db` after `drey key set`.
    #[test]
    fn an_encrypted_file_of_format_1_opens_whole() -> Result<()> {
        let (fixtures, folder) =
            (Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/format-1"), tempfile::tempdir()?);
        let contents = async |name: &str, options: Options| -> Result<_> {
            let (copy, mut documents) = (folder.path().join(name), Vec::new());
            fs::copy(fixtures.join(name), &copy)?;
            let db = Db::open_with(copy.to_str().unwrap(), options).await?;
            assert_eq!(db.check().await?, []);
            for collection in db.collections().await? {
                documents.extend(db.collection(&collection).all().all().await?);
            }
            Ok(documents)
        };
        drey_db::block_on(async {
            let decrypted = contents("encrypted.db", Options::new().key("the fixture's key")).await?;
            assert!(!decrypted.is_empty());
            assert_eq!(decrypted, contents("sqlite.db", Options::new()).await?);
            Ok(())
        })
    }

    fn path(site: &Site) -> &Path {
        site.url.strip_prefix("sqlite://").unwrap().as_ref()
    }

    fn files(site: &Site) -> Vec<PathBuf> {
        fs::read_dir(path(site).parent().unwrap()).unwrap().map(|entry| entry.unwrap().path()).collect()
    }

    fn shows_secret(file: &PathBuf) -> bool {
        fs::read(file).is_ok_and(|bytes| bytes.windows(SECRET.len()).any(|text| text == SECRET.as_bytes()))
    }

    async fn filled(db: Db) -> Result<Db> {
        let items = db.collection(SECRET);
        items.create_index("text").await?;
        items
            .insert_many(numbered(300, |id| json!({"text": format!("{SECRET} {id}")})).as_array().unwrap())
            .await?;
        items.update(1, Update::new().set("n", 1)).await?;
        Ok(db)
    }

    async fn assert_whole(db: &Db) -> Result<()> {
        let items = db.collection(SECRET);
        assert_eq!(items.all().count().await?, 300);
        assert_eq!(items.find(json!({"text": format!("{SECRET} 7")})).ids().await?, [7.into()]);
        items.update(1, Update::new().inc("n", 1)).await.map(drop)
    }

    async fn no_file_holds_plaintext(site: &Site) -> Result<()> {
        let db = filled(site.open_with(Options::new().key(KEY).sort_memory(1000)).await?).await?;
        let file = path(site).with_extension("bak");
        db.backup_to(&file).await?;
        db.restore_from(&Backup::open_with_key(&file, KEY).await?).await?;
        assert_whole(&db).await?;
        assert_eq!(files(site).len(), 4);
        assert!(!files(site).iter().any(shows_secret));
        refused(Backup::open(&file).await, ErrorKind::WrongKey);
        refused(Backup::open_with_key(&file, "other").await, ErrorKind::WrongKey);
        db.compact().await?;
        assert!(!files(site).iter().any(shows_secret));
        let mut damaged = fs::read(&file)?;
        damaged[30_000] ^= 1;
        fs::write(&file, damaged)?;
        refused(Backup::open_with_key(&file, KEY).await, ErrorKind::Corrupt);
        Ok(())
    }

    async fn files_stay_inside(site: &Site) -> Result<()> {
        let outside = format!("dir://{}", path(site).with_extension("files").display());
        let db = site.open_with(Options::new().key(KEY).files(&outside)).await?;
        let error = refused(db.files().put("a", SECRET).await, ErrorKind::InvalidUrl);
        assert!(error.to_string().contains("keeps its files inside itself"), "{error}");
        db.close().await?;
        let db = open(site, KEY).await?;
        let file = db.files().put("a", SECRET).await?;
        assert_eq!(db.files().read(&file).await?.bytes().await?, SECRET.as_bytes());
        assert!(files(site).iter().all(|file| file.is_file() && !shows_secret(file)));
        Ok(())
    }

    async fn a_wrong_missing_or_empty_key_is_refused(site: &Site) -> Result<()> {
        refused(open(site, "").await, ErrorKind::WrongKey);
        assert!(files(site).is_empty());
        filled(open(site, KEY).await?).await?.close().await?;
        let before = fs::read(path(site))?;
        for attempt in [open(site, "hunter2").await, open(site, "").await, site.open().await] {
            let error = format!("{:?}", refused(attempt, ErrorKind::WrongKey));
            assert!(error.contains("test.db") && !error.contains("hunter2"), "{error}");
        }
        assert!(fs::read(path(site))? == before && files(site).len() == 1, "the file was touched");
        assert!(!format!("{:?}", Options::new().key("hunter2")).contains("hunter2"));
        Ok(())
    }

    async fn a_key_is_set_changed_and_removed(site: &Site) -> Result<()> {
        let db = filled(site.open().await?).await?;
        assert!(refused(open(site, KEY).await, ErrorKind::WrongKey).to_string().contains("not encrypted"));
        refused(db.change_key(None).await, ErrorKind::Misuse);
        refused(db.change_key(Some("")).await, ErrorKind::WrongKey);
        db.change_key(Some(KEY)).await?;
        refused(db.collections().await, ErrorKind::Misuse);
        assert!(files(site) == [path(site)] && !files(site).iter().any(shows_secret));

        let raw_looking = format!("x'{}'", "ab".repeat(32));
        open(site, KEY).await?.change_key(Some(&raw_looking)).await?;
        refused(open(site, KEY).await, ErrorKind::WrongKey);
        let db = open(site, &raw_looking).await?;
        assert_whole(&db).await?;
        db.change_key(None).await?;
        assert!(files(site).iter().any(shows_secret));
        assert_whole(&site.open().await?).await
    }

    async fn a_key_stays_while_others_have_the_database_open(site: &Site) -> Result<()> {
        let hasty = Options::new().key(KEY).lock_timeout(Duration::from_millis(200));
        let db = filled(site.open_with(hasty).await?).await?;
        let other = open(site, KEY).await?;
        refused(db.change_key(Some("new")).await, ErrorKind::Busy);
        assert_whole(&other).await?;
        other.close().await?;
        let snapshot = db.snapshot().await?;
        refused(db.change_key(Some("new")).await, ErrorKind::Busy);
        assert_whole(&db).await?;
        drop(snapshot);
        db.change_key(Some("new")).await?;
        assert_whole(&open(site, "new").await?).await
    }

    async fn a_failed_or_cut_short_change_leaves_the_old_key(site: &Site) -> Result<()> {
        let (db, draft) = (filled(open(site, KEY).await?).await?, path(site).with_extension("db-rekey"));
        fs::create_dir(&draft)?;
        refused(db.change_key(Some("new")).await, ErrorKind::Storage);
        let snapshot = db.snapshot().await?;
        assert_whole(&db).await?;
        drop(snapshot);
        assert_whole(&open(site, KEY).await?).await?;
        fs::remove_dir(&draft)?;

        fs::write(&draft, "what a crash left")?;
        db.change_key(Some("new")).await?;
        assert!(!draft.exists());
        assert_whole(&open(site, "new").await?).await
    }

    async fn handles_create_one_file_at_once(site: &Site) -> Result<()> {
        for db in futures_util::future::try_join_all((0..4).map(|_| open(site, KEY))).await? {
            db.collection("nodes").insert(json!({})).await?;
        }
        assert_eq!(open(site, KEY).await?.collection("nodes").all().count().await?, 4);
        Ok(())
    }

    async fn sqlcipher_opens_the_file_with_the_passphrase(site: &Site) -> Result<()> {
        filled(open(site, KEY).await?).await?.close().await?;
        let connection = rusqlite::Connection::open(path(site)).unwrap();
        connection.pragma_update(None, "key", KEY).unwrap();
        assert_eq!(
            connection.query_one("SELECT count(*) FROM drey__classified", [], |row| row.get(0)),
            Ok(300)
        );
        Ok(())
    }
}

#[cfg(feature = "encryption")]
mod with_files {
    use super::*;

    on_engines!([sqlite]: stored_files_are_encrypted_or_keep_the_key_from_being_set);

    async fn stored_files_are_encrypted_or_keep_the_key_from_being_set(site: &Site) -> Result<()> {
        let folder = tempfile::tempdir()?;
        let at = |name| folder.path().join(name).display().to_string();
        let outside = Db::open_with(&at("plain.db"), Options::new().files(&at("store"))).await?;
        outside.files().put("a.txt", "text").await?;
        refused(outside.change_key(Some(KEY)).await, ErrorKind::Misuse);

        let db = site.open().await?;
        let file = db.files().put("a.txt", "secret".repeat(1000)).await?;
        let path = site.url.strip_prefix("sqlite://").unwrap();
        let is_readable = |path: &str| {
            // `secret` in Base64, as the chunks hold it.
            String::from_utf8_lossy(&std::fs::read(path).unwrap()).contains("c2VjcmV0c2VjcmV0")
        };
        db.backup_to(at("plain.bak")).await?;
        db.change_key(Some(KEY)).await?;
        let db = open(site, KEY).await?;
        db.backup_to(at("sealed.bak")).await?;
        assert_eq!(db.files().read(&file).await?.bytes().await?.len(), 6000);
        db.close().await?;
        assert_eq!([&*at("plain.bak"), &at("sealed.bak"), path].map(is_readable), [true, false, false]);
        Ok(())
    }
}
