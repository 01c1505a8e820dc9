//! What only a program's own handlers can cause. The rest is tested through `drey serve`.

use drey_db::{Error, ErrorKind};
use drey_web::axum::Router;
use drey_web::axum::routing::get;
use drey_web::{Config, Problem, Server};

#[test]
fn a_fault_of_the_server_is_a_problem_that_keeps_its_cause_to_itself() {
    async fn panics() {
        panic!("secret");
    }
    let fails = |kind| get(async move || Problem::from(Error::new(kind, "secret")));
    let routes = Router::new()
        .route("/panic", get(panics))
        .route("/storage", fails(ErrorKind::Storage))
        .route("/busy", fails(ErrorKind::Busy));
    let mut config = Config::default();
    config.listen = "127.0.0.1:0".to_owned();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let server = runtime.block_on(Server::bind(&config, routes)).unwrap();
    let address = server.address();
    runtime.spawn(server.run_until(std::future::pending()));

    let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().new_agent();
    for (path, status) in [("panic", 500), ("storage", 500), ("busy", 503)] {
        let mut response = agent.get(format!("http://{address}/{path}")).call().unwrap();
        assert_eq!(response.status(), status);
        assert_eq!(response.headers()["content-type"], "application/problem+json");
        assert_eq!(response.headers().contains_key("retry-after"), status == 503);
        assert!(!response.body_mut().read_to_string().unwrap().contains("secret"));
    }
}
