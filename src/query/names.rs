//! Names for an answer's columns.

use std::ops::RangeFrom;

use rustc_hash::{FxHashMap, FxHashSet};

/// In bytes. PostgreSQL cuts a longer name short.
const LONGEST_NAME: usize = 63;
/// What any number leaves of a name.
const SHORTEST_STEM: usize = 50;

/// Numbers the later columns of one name, as in `avg`, `avg_2`, since neither a column definition
/// list nor a json object can have a name twice. A name that is there once stays.
pub fn unique_names(names: Vec<String>) -> Vec<String> {
    let mut taken: FxHashSet<String> = names.iter().cloned().collect();
    let mut seen = FxHashSet::default();
    // So that no number is tried twice.
    let mut next_numbers: FxHashMap<String, RangeFrom<usize>> = FxHashMap::default();
    let rename = |name: String| {
        if seen.insert(name.clone()) {
            return name;
        }
        let stem = name[..name.floor_char_boundary(SHORTEST_STEM)].to_owned();
        let mut numbered = next_numbers.entry(stem).or_insert(2..).map(|number| {
            let suffix = format!("_{number}");
            format!("{}{suffix}", &name[..name.floor_char_boundary(LONGEST_NAME - suffix.len())])
        });
        let free =
            numbered.find(|candidate| !taken.contains(candidate)).expect("some number is free");
        taken.insert(free.clone());
        free
    };
    names.into_iter().map(rename).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn renamed(names: &[&str]) -> Vec<String> {
        unique_names(names.iter().map(|name| name.to_string()).collect())
    }

    #[test]
    fn a_number_takes_no_name_that_the_query_gave() {
        assert_eq!(renamed(&["a", "a", "b", "a_2", "a"]), ["a", "a_3", "b", "a_2", "a_4"]);
    }

    #[test]
    fn a_long_name_makes_room_for_its_number() {
        let long = "é".repeat(31);
        assert_eq!(renamed(&[&long, &long])[1], "é".repeat(30) + "_2");
    }
}
