//! Runs a regular expression so that a budget can stop it.
//!
//! The time of a search grows with the size of the expression times the length of the text, and can reach minutes. The
//! fastest engine cannot be interrupted, so it runs only short searches. A long search steps through an automaton
//! instead.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::OnceLock;

use regex_automata::hybrid::dfa::DFA;
use regex_automata::meta::{Cache, Regex};
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::pool::Pool;
use regex_automata::{Input, MatchKind};
use regex_syntax::hir::Hir;

use super::pattern::invalid;
use crate::budget::{self, Reservation};
use crate::error::{Error, ErrorKind, Result};
use crate::limits::COMPILED_REGEX_BYTES;

/// A search takes about a nanosecond for each byte of text and this many bytes of the compiled expression, at worst.
const BYTES_PER_WORK_UNIT: usize = 32;
/// The maximum work between two checks of the budget.
const UNINTERRUPTED_WORK: usize = 8 * 1024 * 1024;
/// The maximum work for the few searches that cannot be done in steps, which is about a second.
const MAX_UNINTERRUPTED_WORK: usize = 1024 * 1024 * 1024;

/// A thread's cache for searches, and the reservation for its memory.
struct Scratch(Cache, Reservation);

type NewScratch = Box<dyn Fn() -> Scratch + Send + Sync + UnwindSafe + RefUnwindSafe>;

pub(super) struct Searcher {
    source: String,
    regex: Regex,
    compiled_bytes: usize,
    scratch: Pool<Scratch, NewScratch>,
    counts_caches: bool,
    stepwise: OnceLock<Option<DFA>>,
}

impl Searcher {
    pub fn new(source: String, hir: &Hir, counts_caches: bool) -> Result<Self> {
        let config = Regex::config().nfa_size_limit(Some(COMPILED_REGEX_BYTES));
        let regex = Regex::builder().configure(config).build_from_hir(hir);
        let regex = regex.map_err(|error| match error.size_limit() {
            Some(limit) => Error::too_large(format!(
                "the regular expression needs more than {limit} bytes once compiled"
            )),
            None => invalid(error, None),
        })?;
        let for_scratch = regex.clone();
        let scratch: NewScratch =
            Box::new(move || Scratch(for_scratch.create_cache(), Reservation::default()));
        let compiled_bytes = regex.memory_usage();
        Ok(Self {
            source,
            regex,
            compiled_bytes,
            scratch: Pool::new(scratch),
            counts_caches,
            stepwise: OnceLock::new(),
        })
    }

    pub fn source(&self) -> &str {
        &self.source
    }

    pub fn compiled_bytes(&self) -> usize {
        self.compiled_bytes
    }

    pub fn is_match(&self, text: &str) -> Result<bool> {
        let is_metered = budget::is_metered();
        let work_per_byte = 1 + self.compiled_bytes / BYTES_PER_WORK_UNIT;
        let work = text.len().saturating_mul(work_per_byte);
        if is_metered && work > UNINTERRUPTED_WORK {
            if let Some(found) = self.search_in_steps(text, work_per_byte)? {
                return Ok(found);
            } else if work > MAX_UNINTERRUPTED_WORK {
                let cause = "this regular expression is too costly for a text of this length";
                return Err(budget::fail_current(Error::new(ErrorKind::OverBudget, cause)));
            }
        }
        budget::work(work)?;
        let Scratch(cache, memory) = &mut *self.scratch.get();
        let found = self.regex.search_half_with(cache, &Input::new(text).earliest(true)).is_some();
        if is_metered && self.counts_caches {
            memory.resize(cache.memory_usage())?;
        }
        Ok(found)
    }

    /// Returns `None` if the automaton cannot decide, as at a Unicode word boundary in text that is not ASCII.
    fn search_in_steps(&self, text: &str, work_per_byte: usize) -> Result<Option<bool>> {
        let Some(automaton) = self.stepwise.get_or_init(|| self.automaton()) else { return Ok(None) };
        let mut cache = automaton.create_cache();
        let mut memory = Reservation::default();
        let Ok(mut state) = automaton.start_state_forward(&mut cache, &Input::new(text)) else {
            return Ok(None);
        };
        let step = (UNINTERRUPTED_WORK / 8 / work_per_byte).max(1);
        for (number, bytes) in text.as_bytes().chunks(step).enumerate() {
            budget::work(bytes.len() * work_per_byte)?;
            memory.resize(cache.memory_usage())?;
            for (offset, byte) in bytes.iter().enumerate() {
                let Ok(next) = automaton.next_state(&mut cache, state, *byte) else { return Ok(None) };
                state = next;
                if !state.is_tagged() {
                    continue;
                } else if state.is_quit() {
                    return Ok(None);
                } else if state.is_dead() {
                    return Ok(Some(false));
                }
                // The automaton reports a match one byte late. An empty match inside a character does not count.
                if state.is_match() && text.is_char_boundary(number * step + offset) {
                    return Ok(Some(true));
                }
            }
        }
        Ok(automaton.next_eoi_state(&mut cache, state).ok().map(|last| last.is_match()))
    }

    fn automaton(&self) -> Option<DFA> {
        let config = DFA::config()
            .match_kind(MatchKind::All)
            .unicode_word_boundary(true)
            .skip_cache_capacity_check(true);
        let without_groups = thompson::Config::new().which_captures(WhichCaptures::None);
        DFA::builder().configure(config).thompson(without_groups).build(&self.source).ok()
    }
}

impl fmt::Debug for Searcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.source.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_in_steps_finds_what_the_fast_one_does() -> Result<()> {
        let patterns =
            r"a ^a a$ ^$ ^ (?i)Ä (?m)^b$ (?-u:\B) (?-u:\b)b a.c (?s)a.c a|b$ [^a] ^(a|ä)+$ \b{start}b x*";
        for pattern in patterns.split(' ') {
            let searcher = Searcher::new(pattern.to_owned(), &regex_syntax::parse(pattern).unwrap(), false)?;
            for text in ["", "a", "ä", "aäa", "a b", "a\nb\nc", "a\nc", "aäc", "ba", "☃"] {
                for work_per_byte in [1, UNINTERRUPTED_WORK] {
                    let stepped = searcher.search_in_steps(text, work_per_byte)?;
                    let is_undecided = pattern.contains("start") && !text.is_ascii();
                    let expected = Some(searcher.is_match(text)?).filter(|_| !is_undecided);
                    assert_eq!(stepped, expected, "{pattern} in {text:?}");
                }
            }
        }
        Ok(())
    }
}
