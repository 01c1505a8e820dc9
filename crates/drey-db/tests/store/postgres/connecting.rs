use std::process::Command;
use std::time::Duration;

use drey_db::{Db, ErrorKind, Result, block_on, field};
use serde_json::json;

use super::inspected;
use crate::servers::{Cluster, PASSWORD, free_port, wait_until};
use crate::support::refused;

#[test]
fn no_error_holds_the_password() {
    let (cluster, ..) = inspected();
    let (port, closed) = (cluster.port, free_port());
    for (url, kind, says) in [
        (
            format!("drey:hunter2@127.0.0.1:{port}/app"),
            ErrorKind::InvalidUrl,
            "password authentication failed",
        ),
        (format!("drey@127.0.0.1:{port}/app?password=hunter2"), ErrorKind::InvalidUrl, "authentication"),
        (format!("drey:hunter2@127.0.0.1:{closed}/app"), ErrorKind::ConnectionLost, "refused"),
        (format!("drey:hun@ter2/hunter2@127.0.0.1:{closed}/app"), ErrorKind::ConnectionLost, "refused"),
        (format!("drey:x?hunter2=y@127.0.0.1:{closed}/app"), ErrorKind::InvalidUrl, "%3F"),
        ("drey:hunter2@127.0.0.1:port/app".to_owned(), ErrorKind::InvalidUrl, "port"),
        (format!("drey:hunter2@127.0.0.1:{closed}/app?sslmode=on"), ErrorKind::InvalidUrl, "verify-full"),
        (format!("drey:hunter2@127.0.0.1:{closed}/app?poolsize=1"), ErrorKind::InvalidUrl, "pool_size"),
        (format!("drey:{PASSWORD}@127.0.0.1:{port}/absent"), ErrorKind::InvalidUrl, "does not exist"),
    ] {
        let message = format!("{:?}", refused(block_on(Db::open(&format!("postgres://{url}"))), kind));
        assert!(
            message.contains(says) && !message.contains("hunter2") && !message.contains(PASSWORD),
            "{message}"
        );
    }
}

#[test]
fn the_test_server_does_not_sort_by_code_point() {
    assert_eq!(inspected().0.sql("SELECT 'a' < 'B'"), "t");
}

#[test]
fn a_newer_format_or_another_encoding_is_refused() -> Result<()> {
    let (cluster, url, namespace) = inspected();
    block_on(Db::open(&url))?;
    cluster.sql(&format!("UPDATE {namespace}_meta SET value = '3'"));
    refused(block_on(Db::open(&url)), ErrorKind::NewerFormat);
    cluster.sql("CREATE DATABASE latin OWNER drey ENCODING 'LATIN1' TEMPLATE template0");
    assert!(
        refused(block_on(Db::open(&url.replace("/app", "/latin"))), ErrorKind::InvalidUrl)
            .to_string()
            .contains("UTF8")
    );
    Ok(())
}

#[test]
fn the_pool_keeps_to_its_size_and_lifetime() -> Result<()> {
    let (cluster, url, name) = inspected();
    let backends =
        || cluster.sql(&format!("SELECT count(*) FROM pg_stat_activity WHERE application_name = '{name}'"));
    block_on(async {
        let db =
            Db::open(&format!("{url}&pool_size=2&pool_timeout=1&pool_lifetime=0.5&application_name={name}"))
                .await?;
        let held = [db.snapshot().await?, db.snapshot().await?];
        assert!(refused(db.collections().await, ErrorKind::Busy).to_string().contains("pool_size"));
        assert_eq!(backends(), "2");
        drop(held);
        wait_until("old connections are closed", || backends() == "0");
        assert!(db.collections().await?.is_empty());
        Ok(())
    })
}

#[test]
fn a_slow_statement_ends_at_its_time_out() -> Result<()> {
    let (_, url, _) = inspected();
    block_on(async {
        let (db, hasty) = (Db::open(&url).await?, Db::open(&format!("{url}&statement_timeout=0.2")).await?);
        db.collection("items").insert(json!({"_id": 1})).await?;
        let holder = db.begin().await?;
        holder.collection("items").get(1).await?;
        assert!(
            refused(hasty.collection("items").delete(1).await, ErrorKind::Busy)
                .to_string()
                .contains("statement timeout")
        );
        Ok(())
    })
}

#[test]
fn a_restart_costs_only_the_open_transaction() -> Result<()> {
    let cluster = Cluster::start();
    block_on(async {
        let db = Db::open(&cluster.url()).await?;
        db.collection("items").insert(json!({"_id": 1})).await?;
        let tx = db.begin().await?;
        tx.collection("items").insert(json!({"_id": 2})).await?;
        cluster.stop();
        refused(db.collection("items").get(1).await, ErrorKind::ConnectionLost);
        cluster.boot("");
        refused(tx.commit().await, ErrorKind::ConnectionLost);
        db.collection("items").insert(json!({"_id": 3})).await?;
        assert_eq!(db.collection("items").all().ids().await?, [1.into(), 3.into()]);
        Ok(())
    })
}

#[test]
fn several_hosts_find_the_primary_and_reads_can_ask_for_a_replica() -> Result<()> {
    let primary = Cluster::start();
    let standby = primary.standby();
    let hosts = [free_port(), standby.port, primary.port].map(|port| format!("127.0.0.1:{port}")).join(",");
    let caught_up = || {
        let written = primary.sql("SELECT pg_current_wal_lsn()");
        wait_until("the replica catches up", || {
            standby.sql(&format!("SELECT pg_last_wal_replay_lsn() >= '{written}'")) == "t"
        });
    };
    block_on(async {
        let db =
            Db::open(&format!("postgres://drey:{PASSWORD}@{hosts}/app?replica=127.0.0.1:{}", standby.port))
                .await?;
        let (items, lagging) = (db.collection("items"), db.replica().collection("items"));
        items.insert(json!({"_id": 1})).await?;
        caught_up();
        standby.sql("SELECT pg_wal_replay_pause()");
        wait_until("replay pauses", || standby.sql("SELECT pg_get_wal_replay_pause_state()") == "paused");
        lagging.insert(json!({"_id": 2})).await?;
        assert_eq!([items.all().count().await?, lagging.all().count().await?], [2, 1]);
        assert_eq!(lagging.get(2).await?, None);
        assert_eq!(db.replica().snapshot().await?.collection("items").all().count().await?, 1);

        standby.sql("SELECT pg_wal_replay_resume()");
        caught_up();
        primary.stop();
        assert_eq!(standby.sql("SELECT pg_promote()"), "t");
        items.insert(json!({"_id": 3})).await?;
        assert_eq!(items.find(field("_id").gt(0)).count().await?, 3);
        Ok(())
    })
}

#[test]
fn sslmode_means_what_it_means_to_libpq() -> Result<()> {
    let cluster = Cluster::start();
    let folder = &cluster.sandbox.folder;
    let opens = |url: String| {
        block_on(async { Db::open(&url).await?.collections().await }).map_err(|error| error.to_string())
    };
    assert!(opens(format!("{}?sslmode=require", cluster.url())).unwrap_err().contains("TLS"));

    let certify = |name: &str, options: &str| {
        let request = format!(
            "req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt {options}"
        );
        let made =
            Command::new("openssl").args(request.split_whitespace()).current_dir(folder).output().unwrap();
        assert!(made.status.success(), "{made:?}");
    };
    let leaf = "-CA issuer.crt -CAkey issuer.key -addext basicConstraints=critical,CA:FALSE";
    certify("issuer", "");
    certify("stranger", "");
    certify("server", &format!("{leaf} -addext subjectAltName=DNS:localhost"));
    certify("drey", leaf);
    for name in ["server.key", "server.crt", "issuer.crt"] {
        cluster.sandbox.write(format!("data/{name}"), &std::fs::read_to_string(folder.join(name))?);
    }
    let restart = |method: &str| {
        cluster.stop();
        cluster.sandbox.write("data/pg_hba.conf", &format!("hostssl all all 127.0.0.1/32 {method}\n"));
        cluster.boot("-c ssl=on -c ssl_ca_file=issuer.crt");
    };
    restart("scram-sha-256");
    let url = |host: &str, rest: &str| {
        let rest = rest.replace("FOLDER", folder.to_str().unwrap());
        format!("postgres://drey:{PASSWORD}@{host}:{}/app?hostaddr=127.0.0.1&{rest}", cluster.port)
    };
    for (host, parameters, works) in [
        ("127.0.0.1", "sslmode=disable", false),
        ("127.0.0.1", "", true),
        ("127.0.0.1", "sslmode=require&channel_binding=require", true),
        ("127.0.0.1", "sslmode=require&sslrootcert=FOLDER/stranger.crt", false),
        ("127.0.0.1", "sslmode=verify-ca&sslrootcert=FOLDER/issuer.crt", true),
        ("127.0.0.1", "sslmode=verify-ca&sslrootcert=FOLDER/stranger.crt", false),
        ("127.0.0.1", "sslmode=verify-full&sslrootcert=FOLDER/issuer.crt", false),
        ("localhost", "sslmode=verify-full&sslrootcert=FOLDER/issuer.crt", true),
        ("localhost", "sslmode=verify-full", false),
    ] {
        let outcome = opens(url(host, parameters));
        assert_eq!(outcome.is_ok(), works, "{host} with {parameters}: {outcome:?}");
    }
    restart("cert");
    assert!(opens(url("localhost", "sslmode=require")).is_err());
    assert_eq!(
        opens(url("localhost", "sslmode=require&sslcert=FOLDER/drey.crt&sslkey=FOLDER/drey.key")),
        Ok(vec![])
    );
    Ok(())
}

#[tokio::test]
async fn a_dropped_future_ends_its_statement_in_the_server() -> Result<()> {
    let (cluster, url, name) = inspected();
    let db = Db::open(&format!("{url}&application_name={name}")).await?;
    let items = db.collection("items");
    items.insert(json!({"_id": 1})).await?;
    let holder = db.begin().await?;
    holder.collection("items").get(1).await?;
    let waiting = format!(
        "SELECT count(*) FROM pg_stat_activity WHERE application_name = '{name}' AND wait_event_type = 'Lock'"
    );
    let mut delete = Box::pin(items.delete(1));
    while cluster.sql(&waiting) == "0" {
        assert!(tokio::time::timeout(Duration::from_millis(20), &mut delete).await.is_err());
    }
    drop(delete);
    wait_until("the statement is cancelled", || cluster.sql(&waiting) == "0");
    holder.commit().await?;
    assert!(items.get(1).await?.is_some());
    Ok(())
}
