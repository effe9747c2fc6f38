//! Which random cases run. `SEEDS=100..200 make test` tries others than the usual ones.

use std::ops::Range;

pub fn seeds(usual: Range<u64>) -> Range<u64> {
    let Some(text) = std::env::var_os("SEEDS") else { return usual };
    let range = text.to_str().and_then(parse);
    range.unwrap_or_else(|| {
        panic!("SEEDS is {text:?}, not a range with a seed in it such as 100..200")
    })
}

fn parse(text: &str) -> Option<Range<u64>> {
    let (from, to) = text.split_once("..")?;
    Some(from.parse().ok()?..to.parse().ok()?).filter(|range| !range.is_empty())
}

/// Asserts that the usual seeds reach what a test is about. Others may be too few to.
#[track_caller]
pub fn assert_enough(count: usize, least: usize, what: &str) {
    assert!(
        count >= least || std::env::var_os("SEEDS").is_some(),
        "only {count} {what}, not {least}"
    );
}

#[test]
fn only_a_range_with_a_seed_in_it_is_read() {
    assert_eq!(parse("100..200"), Some(100..200));
    for text in ["", "7", "5..5", "9..3", "1..", "..4", "1..=4", "1-4", "a..b"] {
        assert_eq!(parse(text), None, "{text}");
    }
}
