//! A list for each number below a count, all in one allocation.

use std::ops::Range;

pub(super) struct Lists<T> {
    /// Where each list starts among the items, and then where the last one ends.
    pub starts: Vec<usize>,
    pub items: Vec<T>,
}

impl<T: Copy + Default> Lists<T> {
    /// Each item comes after the number of its list.
    pub fn new(count: usize, items: impl Iterator<Item = (usize, T)> + Clone) -> Self {
        let mut starts = vec![0; count + 1];
        items.clone().for_each(|(owner, _)| starts[owner] += 1);
        (1..=count).for_each(|owner| starts[owner] += starts[owner - 1]);
        let mut lists = Self { items: vec![T::default(); starts[count]], starts };
        for (owner, item) in items {
            lists.starts[owner] -= 1;
            lists.items[lists.starts[owner]] = item;
        }
        lists
    }

    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn places(&self, owner: usize) -> Range<usize> {
        self.starts[owner]..self.starts[owner + 1]
    }

    pub fn of(&self, owner: usize) -> &[T] {
        &self.items[self.places(owner)]
    }
}
