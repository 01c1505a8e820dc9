//! Finds the client behind trusted proxies.

use std::net::{IpAddr, SocketAddr};

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, header};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Connection;
use super::headers::REQUEST_ID;
use crate::Setup;
use crate::visit::Client;

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    trusted: Vec<String>,
    headers: HeaderKind,
}

/// The kind of forwarding headers to trust. A proxy writes one kind, and passes on whatever a client wrote in the
/// other.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum HeaderKind {
    #[default]
    XForwarded,
    Forwarded,
}

pub(super) struct Proxies {
    trusted: Vec<IpNet>,
    header_kind: HeaderKind,
}

/// What one proxy says about whoever connected to it.
#[derive(Default)]
struct Hop<'a> {
    address: Option<IpAddr>,
    scheme: Option<&'a [u8]>,
    host: Option<&'a [u8]>,
}

impl Proxies {
    pub fn new(setup: &mut Setup) -> Self {
        let Settings { trusted, headers } = setup.settings("proxy");
        let networks = trusted.iter().filter_map(|given| {
            let network = given
                .parse()
                .or_else(|_| given.parse::<IpAddr>().map(|address| address.to_canonical().into()));
            if network.is_err() {
                setup.fault(format!(
                    "`proxy.trusted`: {given:?} is no address or network such as 127.0.0.1 or 10.0.0.0/8"
                ));
            }
            network.ok()
        });
        Self { trusted: networks.collect(), header_kind: headers }
    }

    fn is_trusted(&self, address: IpAddr) -> bool {
        self.trusted.iter().any(|network| network.contains(&address))
    }

    /// Returns the client, and the id that a trusted proxy gave the request.
    pub fn client(&self, connection: Connection, request: &Request) -> (Client, Option<HeaderValue>) {
        let headers = request.headers();
        let host = match request.uri().authority() {
            Some(authority) => authority.as_str().rsplit('@').next().and_then(|host| host.parse().ok()),
            None => headers.get(header::HOST).cloned(),
        };
        let mut client = Client {
            address: connection.peer.ip().to_canonical(),
            is_https: connection.is_tls,
            host,
            supervisor: None,
        };
        if !self.is_trusted(client.address) {
            return (client, None);
        }
        match self.header_kind {
            HeaderKind::XForwarded => self.follow_hops(&mut client, x_forwarded(headers)),
            HeaderKind::Forwarded => {
                self.follow_hops(&mut client, nearest_first(headers, "forwarded").map(forwarded))
            }
        }
        let is_plain = |id: &&HeaderValue| {
            (1..=128).contains(&id.len())
                && id.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.=".contains(byte))
        };
        (client, headers.get(REQUEST_ID).filter(is_plain).cloned())
    }

    /// Follows the hops up to the first address that is not a trusted proxy. Anything beyond that may be forged.
    fn follow_hops<'a>(&self, client: &mut Client, hops: impl Iterator<Item = Hop<'a>>) {
        for Hop { address, scheme, host } in hops {
            if let Some(scheme) = scheme {
                client.is_https =
                    scheme.eq_ignore_ascii_case(b"https") || scheme.eq_ignore_ascii_case(b"wss");
            }
            if let Some(host) =
                host.filter(|host| !host.contains(&b'@') && Authority::try_from(*host).is_ok())
            {
                client.host = HeaderValue::from_bytes(host).ok();
            }
            client.address = address.unwrap_or(client.address);
            if !address.is_some_and(|address| self.is_trusted(address)) {
                return;
            }
        }
    }
}

/// Returns a header's entries, the nearest proxy's first. It splits bytes and ignores quotes, so that nothing a client
/// wrote can hide what a proxy added after it.
fn nearest_first<'a>(headers: &'a HeaderMap, name: &'static str) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.get_all(name).into_iter().rev();
    lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
}

/// This iterator is endless; `follow_hops` stops at the first hop without an address.
fn x_forwarded(headers: &HeaderMap) -> impl Iterator<Item = Hop<'_>> {
    let [mut addresses, mut schemes, mut hosts] =
        ["x-forwarded-for", "x-forwarded-proto", "x-forwarded-host"].map(|name| nearest_first(headers, name));
    std::iter::repeat_with(move || Hop {
        address: addresses.next().and_then(address),
        scheme: schemes.next(),
        host: hosts.next(),
    })
}

/// Parses one element of RFC 7239, such as `for="[2001:db8::1]:4711";proto=https`.
fn forwarded(element: &[u8]) -> Hop<'_> {
    let mut hop = Hop::default();
    for pair in element.split(|byte| *byte == b';').filter_map(|pair| str::from_utf8(pair).ok()) {
        let Some((name, value)) = pair.split_once('=') else { continue };
        let value = value.trim().trim_matches('"').as_bytes();
        match name.trim().to_ascii_lowercase().as_str() {
            "for" => hop.address = address(value),
            "proto" => hop.scheme = Some(value),
            "host" => hop.host = Some(value),
            _ => {}
        }
    }
    hop
}

fn address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?;
    let with_port = || text.parse::<SocketAddr>().map(|socket| socket.ip());
    text.trim_matches(['[', ']'])
        .parse()
        .or_else(|_| with_port())
        .ok()
        .map(|address: IpAddr| address.to_canonical())
}
