//! The job that sends one change to one endpoint.

use std::error::Error;
use std::net::IpAddr;
use std::time::Duration;

use drey_web::{Problem, Result};
use reqwest::{Client, StatusCode, redirect};
use serde::{Deserialize, Serialize};

use super::{Endpoint, Endpoints, signature};
use crate::services::jobs::{Attempt, Job, JobOptions};

pub(super) const QUEUE: &str = "webhooks";

#[derive(Serialize, Deserialize)]
pub(super) struct Delivery {
    /// The endpoint's name. Its URL and secret stay in the settings, so fixing them there also fixes waiting jobs.
    pub endpoint: String,
    pub body: String,
}

fn client(endpoint: &Endpoint) -> reqwest::Result<Client> {
    let host = endpoint.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let is_local = host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback());
    let builder = Client::builder().redirect(redirect::Policy::none()).user_agent("Drey");
    if is_local { builder.no_proxy() } else { builder }.build()
}

fn causes(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

impl Job for Delivery {
    const KIND: &'static str = "webhooks.delivery";
    const QUEUE: &'static str = QUEUE;

    fn options(&self) -> JobOptions {
        JobOptions::new().attempts(16).timeout(Duration::from_secs(30)).forget_arguments()
    }

    async fn run(self, attempt: &Attempt) -> Result<()> {
        let endpoints = attempt.site().service::<Endpoints>()?;
        let name = &self.endpoint;
        let failure = |cause: &str| Problem::internal(format!("the webhook `{name}`: {cause}"));
        let endpoint = endpoints.0.iter().find(|endpoint| endpoint.name == *name);
        let endpoint = endpoint.ok_or_else(|| failure("it is not in the settings"))?;
        let client = endpoint.client.get_or_init(|| client(endpoint)).as_ref();
        let now = signature::now();
        let signatures: Vec<_> =
            endpoint.keys.iter().map(|key| key.sign(attempt.id(), now, self.body.as_bytes())).collect();
        let request = client
            .map_err(|error| failure(&causes(error)))?
            .post(endpoint.url.clone())
            .header("content-type", "application/json")
            .header("webhook-id", attempt.id())
            .header("webhook-timestamp", now)
            .header("webhook-signature", signatures.join(" "))
            .body(self.body);
        // The URL is removed from errors, because it may contain a token and errors are stored.
        match request.send().await.map_err(|error| failure(&causes(&error.without_url())))?.status() {
            status if status.is_success() => Ok(()),
            StatusCode::GONE => Err(attempt.give_up(failure("it answered 410 Gone").cause())),
            status if status.is_redirection() => {
                Err(failure(&format!("it answered {status}, which is not followed")))
            }
            status => Err(failure(&format!("it answered {status}"))),
        }
    }
}
