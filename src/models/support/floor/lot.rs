//! Spends an answer's size on the columns in which it could show the most.
//!
//!     column    cells   price of one   bits in one
//!     smoker    100     2              1            a bit is worth 2, so this one comes first
//!     income    100     2              10
//!
//! An answer of 300 bits can show all of `smoker`, and 20 cells of `income`.

/// A column that hardly varies still takes something to spell out.
const LEAST_BITS: f64 = 1.0 / 16.0;

/// The cells of one column that an answer may show, and that are not paid for.
#[derive(Clone, Copy)]
pub struct Lot {
    pub cells: f64,
    pub cell_price: f64,
    pub cell_bits: f64,
}

impl Lot {
    fn bits(&self) -> f64 {
        self.cell_bits.max(LEAST_BITS)
    }
}

/// The size from which an answer can show all of them.
pub fn bytes_for(lots: &[Lot]) -> usize {
    (lots.iter().map(|lot| lot.cells * lot.bits()).sum::<f64>() / 8.0).ceil() as usize
}

/// For each lot, how many of its cells the dearest answer of that size shows.
pub fn fill(lots: &[Lot], bytes: usize) -> Vec<f64> {
    let worth_of_a_bit = |index: &usize| lots[*index].cell_price / lots[*index].bits();
    let mut order: Vec<usize> = (0..lots.len()).collect();
    order.sort_by(|a, b| worth_of_a_bit(b).total_cmp(&worth_of_a_bit(a)));
    let (mut bits, mut shown) = (8.0 * bytes as f64, vec![0.0; lots.len()]);
    for index in order {
        shown[index] = lots[index].cells.min(bits / lots[index].bits());
        bits = (bits - shown[index] * lots[index].bits()).max(0.0);
    }
    shown
}

pub fn price(lots: &[Lot], shown: &[f64]) -> f64 {
    lots.iter().zip(shown).map(|(lot, cells)| lot.cell_price * cells).sum()
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn no_choice_of_cells_that_fits_is_worth_more() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for _ in 0..300 {
            let lots: [Lot; 3] = std::array::from_fn(|_| Lot {
                cells: random.random_range(0..6).into(),
                cell_price: random.random_range(0..9).into(),
                cell_bits: random.random_range(1..13).into(),
            });
            let bytes = random.random_range(0..12);
            let fits = |choice: &[f64; 3]| {
                let bits: f64 = lots.iter().zip(choice).map(|(lot, n)| lot.cell_bits * n).sum();
                bits <= 8.0 * bytes as f64
                    && lots.iter().zip(choice).all(|(lot, n)| *n <= lot.cells)
            };
            let best = (0..216)
                .map(|n| [n % 6, n / 6 % 6, n / 36].map(f64::from))
                .filter(fits)
                .map(|choice| price(&lots, &choice))
                .fold(0.0, f64::max);
            let filled = price(&lots, &fill(&lots, bytes));
            // It may end on a part of one cell.
            assert!(best <= filled + 1e-9 && filled < best + 9.0, "{best} and {filled}");
            assert_eq!(fill(&lots, bytes_for(&lots)), lots.map(|lot| lot.cells));
        }
    }
}
