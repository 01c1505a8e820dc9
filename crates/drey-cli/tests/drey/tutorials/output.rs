//! Compares the output that a page shows with what was printed.

/// Whether `printed` is what a block in this language shows.
pub fn matches(language: &str, shown: &str, printed: &str) -> bool {
    if language == "json" {
        // A page may lay JSON out for reading.
        let compact = |text| serde_json::from_str(text).map(|value: serde_json::Value| value.to_string());
        return compact(printed).is_ok_and(|printed| line_matches(&compact(shown).unwrap(), &printed));
    }
    let printed: Vec<_> = printed.trim_matches('\n').lines().map(str::trim_end).collect();
    lines_match(&shown.lines().collect::<Vec<_>>(), &printed)
}

/// The longest part of a line that has no placeholder.
pub fn longest_literal(line: &str) -> &str {
    let Some((before, after)) = around_placeholder(line) else { return line };
    std::cmp::max_by_key(before, longest_literal(after), |part| part.len())
}

fn lines_match(shown: &[&str], printed: &[&str]) -> bool {
    match (shown, printed) {
        (["...", rest @ ..], _) => (0..=printed.len()).any(|skipped| lines_match(rest, &printed[skipped..])),
        ([first, rest @ ..], [line, others @ ..]) => line_matches(first, line) && lines_match(rest, others),
        _ => shown.is_empty() && printed.is_empty(),
    }
}

fn line_matches(shown: &str, printed: &str) -> bool {
    let Some((before, after)) = around_placeholder(shown) else { return shown == printed };
    let Some(value) = printed.strip_prefix(before) else { return false };
    let end = value.find([' ', '"']).unwrap_or(value.len());
    end > 0 && line_matches(after, &value[end..])
}

fn around_placeholder(line: &str) -> Option<(&str, &str)> {
    line.match_indices('<').find_map(|(start, _)| {
        let (name, after) = line[start + 1..].split_once('>')?;
        (!name.is_empty() && name.bytes().all(|byte| byte.is_ascii_uppercase()))
            .then_some((&line[..start], after))
    })
}

#[test]
fn only_placeholders_and_layout_may_differ() {
    assert!(matches("text", "id <ID> ok\n...\nend", "id 7 ok\na\nb\nend\n"));
    for printed in ["id 7 bad\nend", "id 7 8 ok\nend", "id  ok\nend", "id 7 ok", "id 7 ok\nend\nmore", ""] {
        assert!(!matches("text", "id <ID> ok\n...\nend", printed), "{printed}");
    }
    let shown = r#"{"id": "<ID>", "n": 1}"#;
    assert!(matches("json", shown, r#"{"id":"x","n":1}"#));
    for printed in [r#"{"id":"x","n":2}"#, r#"{"id":"x","more":"y","n":1}"#, "not JSON"] {
        assert!(!matches("json", shown, printed), "{printed}");
    }
}
