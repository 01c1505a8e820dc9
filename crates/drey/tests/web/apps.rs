use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use drey::web::axum::extract::{Path, State};
use drey::web::axum::middleware::map_response;
use drey::web::axum::response::Response;
use drey::web::axum::routing::{get, post};
use drey::web::settings::{Secret, Size, Span};
use drey::web::{Result, Service};

use super::*;

struct Named<F>(&'static str, &'static [&'static str], F);

fn app(
    name: &'static str,
    needs: &'static [&'static str],
    setup: impl Fn(&mut Setup) + Send + Sync + 'static,
) -> impl App {
    Named(name, needs, setup)
}

impl<F: Fn(&mut Setup) + Send + Sync + 'static> App for Named<F> {
    fn name(&self) -> &'static str {
        self.0
    }

    fn needs(&self) -> &[&'static str] {
        self.1
    }

    fn setup(&self, app: &mut Setup) {
        self.2(app);
    }
}

#[derive(Model, Serialize, Deserialize)]
struct Note {
    #[drey(unique, min_length = 1)]
    title: String,
}

#[derive(Default, Serialize, Deserialize)]
struct Shop {
    currency: String,
    port: u16,
    open: bool,
    hosts: Vec<String>,
    wait: Span,
    largest: Size,
    key: Option<Secret>,
}

#[tokio::test]
async fn apps_start_after_those_they_need_and_stop_before_them() {
    let log = Arc::new(Mutex::new(Vec::new()));
    let noting = |name: &'static str, needs| {
        let log = log.clone();
        app(name, needs, move |app| {
            let hook = |word| {
                let log = log.clone();
                move |_| {
                    log.lock().unwrap().push(format!("{word} {name}"));
                    async { Ok(()) }
                }
            };
            app.on_start(hook("start")).on_stop(hook("stop"));
            app.layer(map_response(move |mut response: Response| async move {
                response.headers_mut().append("x-seen", name.parse().unwrap());
                response
            }));
        })
    };
    let client = TestClient::new(Server::new().app(noting("shop", &["money"])).app(noting("money", &[])))
        .await
        .unwrap();
    let seen = client.get("/healthz").await.expect(200).headers;
    assert_eq!(seen.get_all("x-seen").iter().collect::<Vec<_>>(), ["shop", "money"]);
    client.stop().await.unwrap();
    assert_eq!(*log.lock().unwrap(), ["start money", "start shop", "stop shop", "stop money"]);
}

#[tokio::test]
async fn start_up_reports_every_fault_at_once() {
    let page = |app: &mut Setup| {
        app.routes(Routes::new().named("home", "/", get(async || ""))).provide(1_u8);
    };
    let server = Server::new().app(app("a", &["b", "mail"], page)).app(app("b", &["a"], page)).setup(|app| {
        app.settings::<Shop>("shop");
        app.model_in::<Note>("archive").routes(Routes::new().route("/{id:[}", get(async || "")));
    });
    let settings = "lisen = 1\npublic_url = 'example.com'\n[shop]\ncurency = 'EUR'\nport = 70000\nwait = 'soon'\nkey = 123456\n[sesions]";
    let faults = TestClient::with_config(server, Config::from_toml(settings)).await.unwrap_err().to_string();
    assert_has(
        &faults,
        &[
            "`a` needs the app `mail`",
            "in a circle",
            "`u8`, which is there already",
            "two routes are named `home`",
            "`a` has the route `/` too",
            "no regular expression",
            "`archive`",
            "`lisen` is not a setting; did you mean `listen`?",
            "`public_url`",
            "did you mean `currency`?",
            "`shop.port`",
            "`shop.wait`",
            "`shop.key`",
            "did you mean `sessions`?",
        ],
    );
    assert!(!faults.contains("123456"));
}

#[tokio::test]
async fn text_stands_for_any_type_of_setting() {
    let given = [
        ("currency", "007"),
        ("port", "80"),
        ("open", "on"),
        ("hosts", "a, b"),
        ("wait", "2m"),
        ("largest", "3 kB"),
        ("key", "42"),
    ];
    let config =
        given.iter().fold(Config::default(), |config, (key, text)| config.set(&format!("shop.{key}"), *text));
    let server = Server::new().setup(|app| {
        let shop: Shop = app.settings("shop");
        app.provide(shop);
    });
    let shop = TestClient::with_config(server, config).await.unwrap().site().service::<Shop>().unwrap();
    assert_eq!(
        (&*shop.currency, shop.port, shop.open, shop.wait, shop.largest),
        ("007", 80, true, Span::seconds(120), Size(3000))
    );
    assert_eq!((shop.hosts.join("|"), shop.key.as_ref().unwrap().expose()), ("a|b".to_owned(), "42"));
    assert!(!format!("{:?}", shop.key).contains("42"));
}

#[tokio::test]
async fn apps_share_services_and_events() {
    struct Sold(u32);
    let till = app("till", &[], |app| {
        app.provide(Mutex::new(0_u32)).on(async |site: Site, sold: Arc<Sold>| {
            *site.service::<Mutex<u32>>()?.lock().unwrap() += sold.0;
            if sold.0 == 0 { Err(Problem::bad_request("nothing was sold")) } else { Ok(()) }
        });
    });
    let sell = async |State(site): State<Site>, total: Service<Mutex<u32>>, Path(amount)| {
        site.emit(Sold(amount)).await.map(|()| total.lock().unwrap().to_string())
    };
    let client =
        TestClient::new(Server::new().app(till).routes(Routes::new().route("/{amount}", post(sell))))
            .await
            .unwrap();
    client.post("/3").await.expect(200);
    assert_eq!(client.post("/4").await.text(), "7");
    assert_eq!(client.post("/0").await.expect(400).json()["detail"], "nothing was sold");
}

#[tokio::test]
async fn a_model_can_live_in_another_database() {
    let server = Server::new().setup(|app| {
        app.database("archive", "/no/such/place.db").model_in::<Note>("archive");
    });
    let client =
        TestClient::with_config(server, Config::from_toml("databases.archive = 'memory:'")).await.unwrap();
    let site = client.site();
    site.db_of::<Note>().insert(Note { title: "old".into() }).await.unwrap();
    assert_eq!(site.database("archive").unwrap().collections().await.unwrap(), ["notes"]);
    assert!(site.db().collections().await.unwrap().is_empty());
}

#[tokio::test]
async fn readiness_follows_the_checks_and_keeps_their_causes_to_itself() {
    static IS_UP: AtomicBool = AtomicBool::new(true);
    let server = Server::new().setup(|app| {
        app.readiness("mail", async |_| {
            if IS_UP.load(Ordering::SeqCst) { Ok(()) } else { Err(Problem::internal("relay-7 is down")) }
        });
    });
    let client = TestClient::new(server).await.unwrap();
    client.get("/readyz").await.expect(200);
    IS_UP.store(false, Ordering::SeqCst);
    let checks = json!({"database": "ok", "mail": "failing"});
    assert_eq!(
        client.get("/readyz").await.expect(503).json(),
        json!({"status": "unavailable", "checks": checks})
    );
    client.get("/healthz").await.expect(200);
}

#[tokio::test]
async fn a_failing_start_hook_names_its_app() {
    let broken = app("mail", &[], |app| {
        app.on_start(async |_| Err(Problem::internal("no relay")));
    });
    assert_has(
        &TestClient::new(Server::new().app(broken)).await.unwrap_err().to_string(),
        &["`mail`", "no relay"],
    );
}

#[tokio::test]
async fn errors_of_the_store_get_their_status() {
    let add = async |State(db): State<Db>, title: String| -> Result<()> {
        Ok(db.insert(Note { title }).await.map(drop)?)
    };
    let only =
        async |State(db): State<Db>| -> Result<String> { Ok(db.query::<Note>().one().await?.title.clone()) };
    let server = Server::new().setup(move |app| {
        app.model::<Note>().routes(Routes::new().route("/", get(only).post(add)));
    });
    let client = TestClient::new(server).await.unwrap();
    client.get("/").await.expect(404);
    for (title, status) in [("a", 200), ("a", 409), ("", 422)] {
        let answer = client.post("/").body("text/plain", title).await.expect(status);
        assert!(status == 200 || answer.json()["errors"][0]["field"] == "title");
    }
    assert_eq!(
        client.request("PUT", "/").await.expect(405).header("content-type"),
        "application/problem+json"
    );
}
