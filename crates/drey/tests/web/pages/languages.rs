use drey::web::Locale;

use super::*;

#[tokio::test]
async fn the_query_goes_before_the_cookie_and_that_before_the_header() {
    let routes = Routes::new().route("/text", get(async |locale: Locale| locale.text("drey-home", ())));
    let client = start(server("{{ locale.language }}", json!({})).routes(routes), "").await;
    for (accepted, language) in [
        ("de-CH, en;q=0.9", "de"),
        ("fr, en;q=0.5, DE;q=0.8", "de"),
        ("de;q=0, fr", "en"),
        ("*", "en"),
        (",;q=,de;q=NaN,-", "en"),
    ] {
        let page = client.get("/").header("accept-language", accepted).await;
        assert_eq!((&*page.text(), page.header("content-language")), (language, language), "{accepted}");
    }
    assert_eq!(client.get("/?lang=de").header("accept-language", "en").await.text(), "de");
    let text = client.get("/text?lang=%3Cxx").header("accept-language", "en").await;
    assert_eq!(text.text(), "Zur Startseite");
    assert_has(text.header("vary"), &["Accept-Language", "Cookie"]);
    assert_eq!(client.get("/?lang=en").await.text(), "en");
    assert_eq!(client.cookie("lang").unwrap(), "en");
}

#[tokio::test]
async fn a_message_falls_back_to_the_wider_language_the_default_and_english() {
    let source =
        "{{ t('a') }} {{ t('b') }} {{ t('c') }} {{ t('d') }} {{ t('e') }} {{ locale.languages|join(',') }}";
    let server = server(source, json!({})).setup(|app| {
        app.translations("pt_BR", "a = br").translations("pt", "a = pt\nb = pt");
        app.translations("de", "b = de\nc = de").translations("en", "c = en\nd = en");
    });
    let client = start(server, "[pages]\nlanguage = 'de'\nlanguages = ['pt-BR', 'de']").await;
    assert_eq!(client.get("/").header("accept-language", "pt-PT").await.text(), "br pt de en e de,pt-BR");
    assert_eq!(client.get("/").header("accept-language", "en").await.header("content-language"), "de");
}

#[tokio::test]
async fn plurals_follow_the_language() {
    let server = Server::new().setup(|app| {
        app.translations("pl", "files = { $n } { $n ->\n [one] plik\n [few] pliki\n *[many] plików\n}");
        app.translations("en", "files = { $n ->\n [0] none\n [one] a file\n *[other] { $n } files\n}");
    });
    let client = start(server, "").await;
    let text = |language, n: serde_json::Value| client.site().locale(language).text("files", json!({"n": n}));
    assert_eq!([1, 22, 25].map(|n| text("pl", n.into())), ["1 plik", "22 pliki", "25 plików"]);
    assert_eq!([0, 1, 1234].map(|n| text("en", n.into())), ["none", "a file", "1,234 files"]);
    assert_eq!(text("en", u64::MAX.into()), "18,446,744,073,709,551,615 files");
    for odd in [1e300, -1.5, 1e-30, 1.234_567_890_123_456_7e-5] {
        assert!(text("en", odd.into()).ends_with(" files"), "{odd}");
    }
}

#[tokio::test]
async fn numbers_and_times_follow_the_language_and_the_zone() {
    let source = "{{ n|number }}|{{ n|number(2) }}|{{ 5|number(2) }}|{{ at|date }}|{{ at|date('long') }}|\
        {{ at|time }}|{{ at|datetime('short', zone='UTC') }}|{{ '2026-03-01'|date }}|{{ missing|date }}";
    let server = server(source, json!({"n": -1234567.125, "at": "2026-01-31T23:30:00.000000Z"}));
    let client = start(server, "[pages]\ntime_zone = 'Europe/Berlin'").await;
    assert_eq!(
        client.get("/").await.text().replace('\u{202f}', " "),
        "-1,234,567.125|-1,234,567.13|5.00|Feb 1, 2026|February 1, 2026|12:30 AM|1/31/26, 11:30 PM|Mar 1, 2026|"
    );
    assert_eq!(
        client.get("/?lang=de").await.text(),
        "-1.234.567,125|-1.234.567,13|5,00|01.02.2026|1. Februar 2026|00:30|31.01.26, 23:30|01.03.2026|"
    );
    let german = client.site().locale("de");
    assert_eq!(german.number(0.5, Some(2)).unwrap(), "0,50");
    assert_eq!(german.datetime(jiff::Timestamp::UNIX_EPOCH).unwrap(), "01.01.1970, 01:00");
}

#[test]
fn english_and_german_have_the_same_ids() {
    let ids = |source: &'static str| -> Vec<_> {
        source.lines().filter_map(|line| Some(line.split_once(" =")?.0)).collect()
    };
    let english = ids(include_str!("../../../../drey-web/locales/en.ftl"));
    assert!(english.contains(&"drey-error-404"));
    assert_eq!(english, ids(include_str!("../../../../drey-web/locales/de.ftl")));
}

#[tokio::test]
async fn a_region_has_its_own_formats_and_messages_can_shape_numbers() {
    let source = "{{ '2026-02-01'|date }} {{ t('price', amount=1234.5, year=2026) }}";
    let server = server(source, json!({})).setup(|app| {
        let price = r#"price = { NUMBER($amount, minimumFractionDigits: 2) } in { NUMBER($year, useGrouping: "false") }"#;
        app.translations("en", price);
    });
    let client = start(server, "[pages]\nlanguages = ['en', 'en-GB']").await;
    assert_eq!(client.get("/?lang=en-gb").await.text(), "1 Feb 2026 1,234.50 in 2026");
}
